# X2 drives censoring, and moves the event time in opposite directions in arms 1 and 2. Each method leaves
# X2 out of one model, which its label names.
defaults:
  - /setting/one
  - /setting/one_censoring
  - _self_

description: One working model at a time leaves out a confounder; 40% censored
provenance: This scenario is ours, and is not in the paper.
variance: exact

design:
  event:
    coefficients:
      intercept: [135.4971, 130, 125.7472]
      X1: 4
      X2: [8, -8, 0]
      X3: 4
  censoring:
    coefficients: {intercept: -29.9091, X1: 0.1, X2: 0.5, X5: 0.3}

methods:
  cipw: {label: CIPW, estimator: cipw}
  cipw_propensity: {label: CIPW(wrong propensity), estimator: cipw, propensity: X1 + X4}
  cipw_censoring: {label: CIPW(wrong censoring), estimator: cipw, censoring: X1 + X5}
  caipw_zs: {label: CAIPW-ZS, estimator: caipw_zs}
  caipw_zs_outcome: {label: CAIPW-ZS(wrong outcome), estimator: caipw_zs, outcome: X1 + X3}
  caipw_zs_propensity: {label: CAIPW-ZS(wrong propensity), estimator: caipw_zs, propensity: X1 + X4}
  caipw_zs_censoring: {label: CAIPW-ZS(wrong censoring), estimator: caipw_zs, censoring: X1 + X5}
  cipwr: {label: CIPWR, estimator: cipwr}
  cipwr_outcome: {label: CIPWR(wrong outcome), estimator: cipwr, outcome: X1 + X3}
  cipwr_propensity: {label: CIPWR(wrong propensity), estimator: cipwr, propensity: X1 + X4}
  cipwr_censoring: {label: CIPWR(wrong censoring), estimator: cipwr, censoring: X1 + X5}
  aipw: {label: AIPW, estimator: aipw}
  aipw_outcome: {label: AIPW(wrong outcome), estimator: aipw, outcome: X1 + X3}
  aipw_propensity: {label: AIPW(wrong propensity), estimator: aipw, propensity: X1 + X4}
  aipw_censoring: {label: AIPW(wrong censoring), estimator: aipw, censoring: X1 + X5}
