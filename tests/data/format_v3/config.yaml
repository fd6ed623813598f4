scenario:
  censoring_model: null
  ties: null
  fit_until: end
  pooled: null
  se: null
  variance: exact
  interval: null
  population: null
  focal: null
  truncate: null
  weights: null
  cluster: null
  name: competing_risks
  description: A competing event; one working model at a time leaves out a confounder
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
    arms:
    - 1
    - 2
    - 3
    baseline:
      X1:
        distribution: normal
        mean: 0
        sd: 1
      X2:
        distribution: normal
        mean: 0
        sd: 1
      X3:
        distribution: normal
        mean: 0
        sd: 1
      X4:
        distribution: bernoulli
        p: 0.4
      X5:
        distribution: uniform
        low: -2
        high: 2
    treatment:
      intercept: 0
      X1:
      - 0
      - 0.1
      - -0.1
      X2:
      - 0
      - 0.3
      - -0.3
      X4:
      - 0
      - 0.2
      - -0.2
    event:
      distribution: weibull
      scale: null
      coefficients:
        intercept:
        - -0.55
        - -0.35
        - -0.2
        X1: 0.3
        X2:
        - 0.6
        - -0.6
        - 0
        X3: 0.3
      rate: 1
      shape: 1.5
    competing:
      distribution: weibull
      rate: 1
      shape: 1.5
      coefficients:
        intercept:
        - -1.2
        - -1.2
        - -0.8
        X1: 0.4
        X2:
        - -0.3
        - 0.3
        - 0
    censoring:
      distribution: weibull
      rate: 1
      shape: 1.5
      coefficients:
        intercept: -0.45
        X1: 0.1
        X2: 0.5
        X5: 0.3
  models:
    propensity: X1 + X2 + X4
    censoring: X1 + X2 + X5
    outcome: X1 + X2 + X3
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
      population: ATO
      focal: null
      truncate: null
      weights: null
      cluster: null
      estimator: cipw
      label: CIPW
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
    cipwr_censoring:
      propensity: null
      censoring: X1 + X5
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
      label: CIPWR(wrong censoring)
      options: null
    gformula:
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
      estimator: gformula
      label: G-formula
      options: null
    gformula_outcome:
      propensity: null
      censoring: null
      outcome: X1 + X3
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
      estimator: gformula
      label: G-formula(wrong outcome)
      options: null
    aipw:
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
      estimator: aipw
      label: AIPW
      options: null
    aipw_outcome:
      propensity: null
      censoring: null
      outcome: X1 + X3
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
      estimator: aipw
      label: AIPW(wrong outcome)
      options: null
    aipw_censoring:
      propensity: null
      censoring: X1 + X5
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
      estimator: aipw
      label: AIPW(wrong censoring)
      options: null
    aipw_weights:
      propensity: X1 + X4
      censoring: X1 + X5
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
      estimator: aipw
      label: AIPW(both weights wrong)
      options: null
  reference: cipw
  horizons:
  - 0.5
  - 1
'n': 40
replicates: 8
bootstrap: 4
seed: 1
variance: exact
backend: fast
methods:
- cipw
- cipwr
- aipw
truth_draws: 4000000
level: 0.95
ratios: false
time_lost: true
