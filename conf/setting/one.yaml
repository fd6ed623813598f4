# @package scenario
# What the scenarios of Setting I share. Each of them adds its censoring.
#
# A list has one value for each arm, and a single number applies to all arms. Values marked "ours" stand in
# for the paper's Table B.1, which we could not obtain. With that table, only these files need to change.
provenance: >-
  The model forms and covariates are the paper's. The treatment, event and censoring coefficients are ours,
  calibrated to figures in its main text.
variance: paper
fit_until: end # the Cox models use all follow-up, as in the authors' code
reference: cipw

design:
  kind: parametric
  horizon: 130
  arms: ["1", "2", "3"]
  baseline:
    X1: {distribution: normal, mean: 0, sd: 1}
    X2: {distribution: normal, mean: 0, sd: 1}
    X3: {distribution: normal, mean: 0, sd: 1}
    X4: {distribution: bernoulli, p: 0.4}
    X5: {distribution: uniform, low: -2, high: 2}
  treatment: # α, ours
    intercept: 0
    X1: [0, 0.1, -0.1]
    X2: [0, 0.3, -0.3]
    X4: [0, 0.2, -0.2]
  event:
    distribution: logistic
    scale: 7
    coefficients: # β for a weak association, ours
      intercept: [134.5161, 130, 125.8923]
      X1: [2.2, 2.5, 2]
      X2: [2.5, 2.5, 2.5]
      X3: [4, 4, 3.5]

models: # the correct models, which a method uses unless it names its own
  propensity: X1 + X2 + X4
  censoring: X1 + X2 + X5
  outcome: X1 + X2 + X3
