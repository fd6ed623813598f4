defaults:
  - /setting/one
  - /setting/one_methods
  - /setting/one_censoring
  - _self_

description: Setting I, strong outcome association, 30% censored

design:
  event:
    coefficients: # ours
      intercept: [133.9611, 126.4902, 130]
      X1: [4, 5, 3]
      X2: [5, 5, 5]
      X3: [8, 7, 6.5]
  censoring:
    coefficients:
      intercept: -30.2547 # ours
