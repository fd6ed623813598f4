description: Two doubly robust estimators in R, beside AIPW and CIPWR
plugins: [ate.R, binreg.R]

design:
  kind: parametric
  horizon: 1
  arms: [control, treated]
  baseline:
    age: {distribution: normal}
    frail: {distribution: bernoulli}
  treatment:
    age: [0, 0.5]
    frail: [0, -0.5]
  event:
    distribution: weibull
    rate: 0.4
    shape: 1.5
    coefficients: {intercept: [0, -0.4], age: 0.5, frail: 0.5}
  competing:
    distribution: weibull
    rate: 0.15
    shape: 1.5
    coefficients: {age: 0.3}
  censoring:
    distribution: weibull
    rate: 0.3
    shape: 1
    coefficients: {frail: 0.6}

models:
  propensity: age + frail
  censoring: frail
  outcome: age + frail

methods:
  aipw: {label: AIPW, estimator: aipw, pooled: true, se: analytic}
  cipwr: {label: CIPWR, estimator: cipwr}
  ate: {label: "riskRegression::ate", estimator: ate}
  binreg: {label: "mets::binregATE", estimator: binreg}
reference: aipw
