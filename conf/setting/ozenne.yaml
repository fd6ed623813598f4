# @package scenario
# The design of Ozenne, Scheike, Staerk and Gerds (Biometrical Journal 2020; 62: 751). Every slope is log 2 or
# its negative, and the treatment does nothing.
provenance: The design is that of Ozenne, Scheike, Staerk and Gerds (2020). None of its parameters is ours.
n: 1000
variance: exact
fit_until: end # the Cox models use all follow-up, as in the authors' code
reference: cipw

design:
  kind: parametric
  horizon: 8
  arms: ["0", "1"]
  baseline:
    W1: {distribution: normal}
    W2: {distribution: normal}
    W3: {distribution: normal}
    W4: {distribution: normal}
    W5: {distribution: normal}
    W6: {distribution: normal}
    W7: {distribution: bernoulli}
    W8: {distribution: bernoulli}
    W9: {distribution: bernoulli}
    W10: {distribution: bernoulli}
    W11: {distribution: bernoulli}
    W12: {distribution: bernoulli}
  treatment:
    W1: [0, &up 0.693147180559945]
    W2: [0, &down -0.693147180559945]
    W6: [0, *up]
    W7: [0, *up]
    W8: [0, *down]
    W12: [0, *up]
  event:
    distribution: weibull
    rate: 0.01
    shape: 2
    coefficients: {W1: *up, W3: *up, W6: *up, W7: *up, W9: *up, W12: *up}
  competing:
    distribution: weibull
    rate: 0.01
    shape: 2
    coefficients: {W1: *down, W5: *up, W6: *up, W7: *down, W11: *up, W12: *up}
  censoring:
    distribution: weibull
    rate: 0.02
    shape: 2
    coefficients: {W1: *down, W4: *up, W6: *down, W7: *down, W10: *up, W12: *down}

models:
  propensity: &all W1 + W2 + W3 + W4 + W5 + W6 + W7 + W8 + W9 + W10 + W11 + W12
  censoring: *all
  outcome: *all

methods:
  aalen_johansen: {label: Aalen–Johansen, estimator: pseudo_ipw, propensity: "1"}
  cipw: {label: CIPW, estimator: cipw, pooled: true}
  cipwr: {label: CIPWR, estimator: cipwr, pooled: true}
  cipwr_hc3: {label: CIPWR(hc3), estimator: cipwr, pooled: true, variance: hc3, interval: logit}
  gformula: {label: G-formula, estimator: gformula, pooled: true}
  aipw: {label: AIPW, estimator: aipw, pooled: true}
