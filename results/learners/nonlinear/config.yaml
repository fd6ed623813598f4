scenario:
  censoring_model: null
  ties: null
  fit_until: null
  pooled: null
  se: null
  variance: hc3
  interval: logit
  population: null
  focal: null
  truncate: null
  weights: null
  cluster: null
  learners: null
  folds: null
  name: nonlinear
  description: Non-linear confounding; linear formulas, right formulas and learners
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
      X2:
        distribution: normal
      X3:
        distribution: bernoulli
      X4:
        distribution: uniform
        low: -1
        high: 1
    treatment:
      intercept:
      - 0
      - -0.2
      - -0.3
      X1:
      - 0
      - 0.3
      - -0.2
      X2:
      - 0
      - -0.3
      - -0.3
      X4:
      - 0
      - 0.3
      - 0.4
      X1**2:
      - 0
      - 0.2
      - 0.35
      X2*X3:
      - 0
      - 0.5
      - 0.8
    event:
      distribution: weibull
      rate:
      - 0.35
      - 0.3
      - 0.25
      shape: 1.3
      coefficients:
        X1: 0.3
        X2: -0.3
        X3: 0.2
        X4: 0.3
        X1**2: 0.3
        X2*X3: 0.7
    censoring:
      distribution: weibull
      rate: 0.3
      shape: 1
      coefficients:
        X1: -0.2
        X2: -0.1
        X4: 0.3
        X1**2: 0.12
        X2*X3: 0.3
  models:
    propensity: X1 + X2 + X3 + X4
    censoring: X1 + X2 + X3 + X4
    outcome: X1 + X2 + X3 + X4
  methods:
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
      learners: null
      folds: null
      estimator: cipwr
      label: CIPWR(linear)
      options: null
    aipw:
      propensity: null
      censoring: null
      outcome: null
      censoring_model: null
      ties: null
      fit_until: null
      pooled: null
      se: analytic
      variance: null
      interval: null
      population: null
      focal: null
      truncate: null
      weights: null
      cluster: null
      learners: null
      folds: null
      estimator: aipw
      label: AIPW(linear)
      options: null
    cipwr_right:
      propensity: X1 + X2 + X3 + X4 + I(X1**2) + X2:X3
      censoring: X1 + X2 + X3 + X4 + I(X1**2) + X2:X3
      outcome: X1 + X2 + X3 + X4 + I(X1**2) + X2:X3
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
      learners: null
      folds: null
      estimator: cipwr
      label: CIPWR(right)
      options: null
    aipw_right:
      propensity: X1 + X2 + X3 + X4 + I(X1**2) + X2:X3
      censoring: X1 + X2 + X3 + X4 + I(X1**2) + X2:X3
      outcome: X1 + X2 + X3 + X4 + I(X1**2) + X2:X3
      censoring_model: null
      ties: null
      fit_until: null
      pooled: null
      se: analytic
      variance: null
      interval: null
      population: null
      focal: null
      truncate: null
      weights: null
      cluster: null
      learners: null
      folds: null
      estimator: aipw
      label: AIPW(right)
      options: null
    cipwr_learned:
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
      learners: default
      folds: null
      estimator: cipwr
      label: CIPWR(learned)
      options: null
    aipw_learned:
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
      learners: default
      folds: null
      estimator: aipw
      label: AIPW(learned)
      options: null
  reference: cipwr_right
  horizons: null
'n': 1500
replicates: 350
bootstrap: 200
seed: 1
variance: hc3
backend: fast
methods: null
truth_draws: 4000000
level: 0.95
ratios: false
time_lost: false
