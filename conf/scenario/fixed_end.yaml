# Follow-up ends for everyone at the horizon, and dropout before then depends on X. A Cox model that is fitted
# to all follow-up takes that end for a mass of dropouts. Every formula is right.
description: Follow-up ends at the horizon; Cox models fitted up to it, or to the end
provenance: This scenario is ours, and is not in the paper.
reference: cipw

design:
  kind: parametric
  horizon: 1
  end_of_follow_up: 1
  arms: ["1", "2"]
  baseline:
    X: {distribution: normal}
  treatment:
    X: [0, 0.5]
  event:
    distribution: weibull
    rate: [0.25, 0.2]
    shape: 1
    coefficients: {X: 0.8}
  censoring:
    distribution: weibull
    rate: [0.2, 0.5]
    shape: 1
    coefficients: {X: 0.8}

models:
  propensity: X
  censoring: X
  outcome: X

methods:
  cipw: {label: CIPW, estimator: cipw}
  cipw_end: {label: CIPW(all follow-up), estimator: cipw, fit_until: end}
  cipwr: {label: CIPWR, estimator: cipwr}
  cipwr_end: {label: CIPWR(all follow-up), estimator: cipwr, fit_until: end}
