# A study shaped like your own cohort. docs/like-cohort.md explains the keys.
description: Data sets shaped like a cohort
n: null # the cohort's own
reference: cipw
interval: logit # as estimate gives them
fit_until: ${.design.fit_until}

design:
  kind: like_cohort
  file: null
  time: null
  event: null
  treatment: null
  horizon: null
  covariates: "1"
  # The generating formulas.
  propensity: ${.covariates}
  censoring: ${.covariates}
  outcome: ${.covariates}
  pooled: false
  fit_until: horizon
  effect: fitted # none, or hazard ratios against the first arm
  # As in python -m estimators.
  event_code: null
  competing: null
  categorical: null
  start: null
  missing: error
  sheet: null
  encoding: null
  delimiter: null
  decimal: null
  na_values: null

models: # the formulas that the methods fit
  propensity: ${..design.propensity}
  censoring: ${..design.censoring}
  outcome: ${..design.outcome}

methods:
  naive: {label: Naive, estimator: naive}
  pseudo_ipw: {label: Pseudo-IPW, estimator: pseudo_ipw}
  ipw_km: {label: IPW-KM, estimator: ipw_km}
  cipw: {label: CIPW, estimator: cipw, pooled: "${...design.pooled}"}
  cipwr: {label: CIPWR, estimator: cipwr, pooled: "${...design.pooled}"}
  gformula: {label: G-formula, estimator: gformula, pooled: "${...design.pooled}"}
  aipw: {label: AIPW, estimator: aipw, pooled: "${...design.pooled}"}
