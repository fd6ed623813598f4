# The design of Cheng, Li, Thomas and Li, with ψ = 1. The horizons are the 20, 40, 60 and 80% quantiles of the
# observed time.
description: Good overlap (ψ = 1)
provenance: The design is that of Cheng, Li, Thomas and Li (American Journal of Epidemiology 2022).
plugins: [estimator_one.py]
n: 2000
horizons: [0.728, 1.766, 3.356, 6.344]
reference: one_ate

design:
  kind: parametric
  horizon: 6
  arms: [0, 1]
  baseline:
    X1: {distribution: normal}
    X2: {distribution: normal}
    X3: {distribution: normal}
    X4: {distribution: bernoulli}
    X5: {distribution: bernoulli}
    X6: {distribution: bernoulli}
  correlation: {X1 X2: 0.5, X1 X3: 0.5, X2 X3: 0.5}
  treatment: {intercept: [0, 0.4], X1: [0, 0.2], X2: [0, 0.3], X3: [0, 0.3], X4: [0, -0.2], X5: [0, -0.3], X6: [0, -0.2]}
  event:
    distribution: weibull
    rate: 1
    shape: 0.95
    coefficients:
      intercept: [-1, -1.4]
      X1: [0.4, 0]
      X2: [0.2, -0.2]
      X3: [0.1, -0.3]
      X4: [-0.1, -0.5]
      X5: [-0.2, -0.6]
      X6: [-0.3, -0.7]
  censoring:
    distribution: weibull
    rate: 1
    shape: 1
    coefficients: {intercept: -2.1, X1: -0.1, X2: 0.1, X3: 0.2, X4: 0.2, X5: -0.2, X6: -0.1}

models:
  propensity: &all X1 + X2 + X3 + X4 + X5 + X6
  censoring: *all
  outcome: *all

methods:
  one_ate: {label: Estimator I (ATE), estimator: estimator_one}
  one_ato: {label: Estimator I (ATO), estimator: estimator_one, population: ATO}
  ipw_km_ate: {label: IPW-KM (ATE), estimator: ipw_km}
  ipw_km_ato: {label: IPW-KM (ATO), estimator: ipw_km, population: ATO}
  cipw_ate: {label: CIPW (ATE), estimator: cipw}
  cipw_ato: {label: CIPW (ATO), estimator: cipw, population: ATO}
  cipwr_ate: {label: CIPWR (ATE), estimator: cipwr}
  cipwr_ato: {label: CIPWR (ATO), estimator: cipwr, population: ATO}
  aipw_ate: {label: AIPW (ATE), estimator: aipw, se: analytic}
  aipw_ato: {label: AIPW (ATO), estimator: aipw, se: analytic, population: ATO}
