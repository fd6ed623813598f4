defaults:
  - /setting/one
  - /setting/one_methods
  - /setting/one_censoring
  - _self_

description: Setting I, weak outcome association, 20% censored

design:
  censoring:
    coefficients:
      intercept: -30.7837 # ours
