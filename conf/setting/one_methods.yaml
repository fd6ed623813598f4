# @package scenario
# The methods of Setting I. In a label, the first letter is for the propensity and censoring models and the
# second for the outcome model: c is correct, m leaves out X2, and c* is a Cox model on the true predictors.
methods:
  naive: {label: Naive, estimator: naive}
  ipw: {label: IPW, estimator: ipw}
  pseudo_ipw: {label: Pseudo-IPW, estimator: pseudo_ipw}
  cipw: {label: CIPW, estimator: cipw}
  # Our control, which shows that leaving out X2 matters.
  cipw_m: {label: CIPW(m), estimator: cipw, propensity: X1 + X4, censoring: X1 + X5}
  cipw_zs: {label: CIPW-ZS, estimator: cipw_zs}
  caipw_wang_cc: {label: "CAIPW-Wang(c,c)", estimator: caipw_wang}
  caipw_wang_cm: {label: "CAIPW-Wang(c,m)", estimator: caipw_wang, outcome: X1 + X3}
  caipw_wang_mc: {label: "CAIPW-Wang(m,c)", estimator: caipw_wang, propensity: X1 + X4}
  caipw_zs_cc: {label: "CAIPW-ZS(c,c*)", estimator: caipw_zs}
  caipw_zs_cm: {label: "CAIPW-ZS(c,m)", estimator: caipw_zs, outcome: X1 + X3}
  caipw_zs_mc: {label: "CAIPW-ZS(m,c*)", estimator: caipw_zs, propensity: X1 + X4, censoring: X1 + X5}
  cipwr_cc: {label: "CIPWR(c,c)", estimator: cipwr}
  cipwr_cm: {label: "CIPWR(c,m)", estimator: cipwr, outcome: X1 + X3}
  cipwr_mc: {label: "CIPWR(m,c)", estimator: cipwr, propensity: X1 + X4, censoring: X1 + X5}
