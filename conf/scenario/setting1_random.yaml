defaults:
  - /setting/one
  - /setting/one_methods
  - _self_

description: Setting I, weak outcome association, censoring independent of the covariates
provenance: >-
  The model forms, covariates and censoring are the authors'. The treatment and event coefficients are ours,
  calibrated to figures in the paper's main text.

design:
  censoring: # the authors' ranges, which censor 27.9% here and 30% in the paper
    distribution: uniform
    low: [20, 30, 50]
    high: [380, 400, 300]

methods:
  cipwr_km: {label: "CIPWR-KM(c,c)", estimator: cipwr, censoring_model: km}
