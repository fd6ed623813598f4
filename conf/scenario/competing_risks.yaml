# Setting I's covariates and treatment, with three Weibull times. A method's label names the models that
# leave out X2.
defaults:
  - /setting/one
  - _self_

description: A competing event; one working model at a time leaves out a confounder
provenance: This scenario is ours, and is not in the paper.
variance: exact

design:
  horizon: 1
  event:
    distribution: weibull
    scale: null
    rate: 1
    shape: 1.5
    coefficients: {intercept: [-0.55, -0.35, -0.2], X1: 0.3, X2: [0.6, -0.6, 0], X3: 0.3}
  competing:
    distribution: weibull
    rate: 1
    shape: 1.5
    coefficients: {intercept: [-1.2, -1.2, -0.8], X1: 0.4, X2: [-0.3, 0.3, 0]}
  censoring:
    distribution: weibull
    rate: 1
    shape: 1.5
    coefficients: {intercept: -0.45, X1: 0.1, X2: 0.5, X5: 0.3}

methods:
  cipw: {label: CIPW, estimator: cipw}
  cipwr: {label: CIPWR, estimator: cipwr}
  cipwr_censoring: {label: CIPWR(wrong censoring), estimator: cipwr, censoring: X1 + X5}
  gformula: {label: G-formula, estimator: gformula}
  gformula_outcome: {label: G-formula(wrong outcome), estimator: gformula, outcome: X1 + X3}
  aipw: {label: AIPW, estimator: aipw}
  aipw_outcome: {label: AIPW(wrong outcome), estimator: aipw, outcome: X1 + X3}
  aipw_censoring: {label: AIPW(wrong censoring), estimator: aipw, censoring: X1 + X5}
  aipw_weights: {label: AIPW(both weights wrong), estimator: aipw, propensity: X1 + X4, censoring: X1 + X5}
