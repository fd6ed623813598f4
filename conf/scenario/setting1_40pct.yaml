defaults:
  - /setting/one
  - /setting/one_methods
  - /setting/one_censoring
  - _self_

description: Setting I, weak outcome association, 40% censored

design:
  censoring:
    coefficients:
      intercept: -29.8962 # ours

methods:
  cipwr_observed: {label: "CIPWR-ObsC(c,c)", estimator: cipwr, censoring_model: observed}
