# @package scenario.design.censoring
# Setting I's covariate-dependent censoring. Each scenario adds the intercept that gives its censored share.
distribution: weibull
rate: 0.01
shape: 7
coefficients: # γ, ours
  X1: [0.35, -0.15, 0.1]
  X2: [0.35, -0.15, 0.1]
  X5: 0.3
