# @package scenario
# What the two scenarios of Setting II, with crossing hazards, share. No outcome model is correct here.
provenance: >-
  Covariates, treatment, censoring and horizon are the paper's. The two-phase event time is ours, calibrated
  to figures in its main text.
variance: paper
fit_until: end # the Cox models use all follow-up, as in the authors' code
reference: cipw

design:
  kind: parametric
  arms: ["1", "2", "3"]
  baseline:
    X1: {distribution: normal, mean: 0, sd: 1}
    X2: {distribution: normal, mean: 0, sd: 1}

methods:
  naive: {label: Naive, estimator: naive}
  ipw: {label: IPW, estimator: ipw}
  pseudo_ipw: {label: Pseudo-IPW, estimator: pseudo_ipw}
  cipw: {label: CIPW, estimator: cipw}
  cipw_zs: {label: CIPW-ZS, estimator: cipw_zs}
  caipw_wang_cm: {label: "CAIPW-Wang(c,m)", estimator: caipw_wang}
  caipw_zs_cm: {label: "CAIPW-ZS(c,m)", estimator: caipw_zs}
  cipwr_cm: {label: "CIPWR(c,m)", estimator: cipwr}
