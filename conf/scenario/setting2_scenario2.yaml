defaults:
  - /setting/two
  - _self_

description: Setting II, crossing hazards in two covariates

design:
  horizon: 0.3
  treatment:
    X1: [0, 0.2, 0.3]
    X2: [0, 0.2, 0.3]
  event: # ours
    distribution: two_phase
    rate: [2.2286, 1.3936, 1.1146]
    late_ratio: 0.06181
    change_time: 0.15
    coefficients: {X1: -1.8, X2: 1.8}
  censoring:
    distribution: weibull
    rate: 0.7
    shape: 1
    coefficients: {intercept: [0, 0.4, 0.2], X1: -0.5, X2: 0.5}

models:
  propensity: X1 + X2
  censoring: X1 + X2
  outcome: X1 + X2 + I(X1**2) + I(X2**2) + X1:X2
