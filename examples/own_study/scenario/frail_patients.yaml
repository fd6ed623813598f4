description: Frail patients on two doses or usual care
plugins: [my_study.py]

design:
  kind: frail_patients
  horizon: 1.0
  arms: [usual, low, high]
  time_ratios: [1.0, 1.2, 1.5]
  dropout_rate: 0.3

models:
  propensity: age
  censoring: age
  outcome: age + site

methods:
  naive: {label: Naive, estimator: naive}
  cipw: {label: CIPW, estimator: cipw}
  cipwr: {label: CIPWR, estimator: cipwr}
  mine: {label: Augmented IPW, estimator: augmented_ipw}
reference: cipw
