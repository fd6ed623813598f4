# All three true models have the square of X1 and the product of X2 and X3. A linear formula lacks both, and
# the learners are given only the four covariates.
description: Non-linear confounding; linear formulas, right formulas and learners
provenance: This scenario is ours, and is not in the paper.
reference: cipwr_right
interval: logit

design:
  kind: parametric
  horizon: 1
  arms: ["1", "2", "3"]
  baseline:
    X1: {distribution: normal}
    X2: {distribution: normal}
    X3: {distribution: bernoulli}
    X4: {distribution: uniform, low: -1, high: 1}
  treatment:
    intercept: [0, -0.2, -0.3]
    X1: [0, 0.3, -0.2]
    X2: [0, -0.3, -0.3]
    X4: [0, 0.3, 0.4]
    X1**2: [0, 0.2, 0.35]
    X2*X3: [0, 0.5, 0.8]
  event:
    distribution: weibull
    rate: [0.35, 0.3, 0.25]
    shape: 1.3
    coefficients: {X1: 0.3, X2: -0.3, X3: 0.2, X4: 0.3, X1**2: 0.3, X2*X3: 0.7}
  censoring:
    distribution: weibull
    rate: 0.3
    shape: 1
    coefficients: {X1: -0.2, X2: -0.1, X4: 0.3, X1**2: 0.12, X2*X3: 0.3}

models:
  propensity: &linear X1 + X2 + X3 + X4
  censoring: *linear
  outcome: *linear

methods:
  cipwr: {label: CIPWR(linear), estimator: cipwr}
  aipw: {label: AIPW(linear), estimator: aipw, se: analytic}
  cipwr_right:
    label: CIPWR(right)
    estimator: cipwr
    propensity: &right X1 + X2 + X3 + X4 + I(X1**2) + X2:X3
    censoring: *right
    outcome: *right
  aipw_right:
    {label: AIPW(right), estimator: aipw, se: analytic, propensity: *right, censoring: *right, outcome: *right}
  cipwr_learned: {label: CIPWR(learned), estimator: cipwr, learners: default}
  aipw_learned: {label: AIPW(learned), estimator: aipw, learners: default}
