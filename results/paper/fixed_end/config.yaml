scenario:
  censoring_model: null
  ties: null
  fit_until: null
  pooled: null
  se: null
  variance: hc3
  interval: null
  population: null
  focal: null
  truncate: null
  weights: null
  cluster: null
  name: fixed_end
  description: Follow-up ends at the horizon; Cox models fitted up to it, or to the
    end
  provenance: This scenario is ours, and is not in the paper.
  plugins: []
  files: []
  'n': 1500
  targets:
    risks: null
    censored: null
    censored_by: null
  design:
    kind: parametric
    horizon: 1
    end_of_follow_up: 1
    arms:
    - 1
    - 2
    baseline:
      X:
        distribution: normal
    treatment:
      X:
      - 0
      - 0.5
    event:
      distribution: weibull
      rate:
      - 0.25
      - 0.2
      shape: 1
      coefficients:
        X: 0.8
    censoring:
      distribution: weibull
      rate:
      - 0.2
      - 0.5
      shape: 1
      coefficients:
        X: 0.8
  models:
    propensity: X
    censoring: X
    outcome: X
  methods:
    cipw:
      propensity: null
      censoring: null
      outcome: null
      censoring_model: null
      ties: null
      fit_until: null
      pooled: null
      se: null
      variance: null
      interval: null
      population: null
      focal: null
      truncate: null
      weights: null
      cluster: null
      estimator: cipw
      label: CIPW
      options: null
    cipw_end:
      propensity: null
      censoring: null
      outcome: null
      censoring_model: null
      ties: null
      fit_until: end
      pooled: null
      se: null
      variance: null
      interval: null
      population: null
      focal: null
      truncate: null
      weights: null
      cluster: null
      estimator: cipw
      label: CIPW(all follow-up)
      options: null
    cipwr:
      propensity: null
      censoring: null
      outcome: null
      censoring_model: null
      ties: null
      fit_until: null
      pooled: null
      se: null
      variance: null
      interval: null
      population: null
      focal: null
      truncate: null
      weights: null
      cluster: null
      estimator: cipwr
      label: CIPWR
      options: null
    cipwr_end:
      propensity: null
      censoring: null
      outcome: null
      censoring_model: null
      ties: null
      fit_until: end
      pooled: null
      se: null
      variance: null
      interval: null
      population: null
      focal: null
      truncate: null
      weights: null
      cluster: null
      estimator: cipwr
      label: CIPWR(all follow-up)
      options: null
  reference: cipw
  horizons: null
'n': 1500
replicates: 2000
bootstrap: 200
seed: 1
variance: hc3
backend: fast
methods: null
truth_draws: 4000000
level: 0.95
ratios: false
time_lost: false
