defaults:
  - /setting/two
  - _self_

description: Setting II, crossing hazards in one covariate

design:
  horizon: 0.5
  treatment:
    X1: [0, 0.2, 0.3]
    X2: 0
  event: # ours
    distribution: two_phase
    rate: [0.3276, 0.2527, 0.1625]
    late_ratio: 6.07459
    change_time: 0.25
    coefficients: {X1: 2.3, X2: 0}
  censoring:
    distribution: weibull
    rate: 0.8
    shape: 1
    coefficients: {intercept: [0, 0.2, 0.4], X1: 1, X2: 0}

models:
  propensity: X1
  censoring: X1
  outcome: X1 + I(X1**2)
