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
  name: ozenne_treatment
  description: Ozenne and colleagues' design, with a wrong propensity model
  provenance: The design is that of Ozenne, Scheike, Staerk and Gerds (2020). None
    of its parameters is ours.
  plugins: []
  files: []
  'n': 1000
  targets:
    risks: null
    censored: null
    censored_by: null
  design:
    kind: parametric
    horizon: 8
    arms:
    - 0
    - 1
    baseline:
      W1:
        distribution: normal
      W2:
        distribution: normal
      W3:
        distribution: normal
      W4:
        distribution: normal
      W5:
        distribution: normal
      W6:
        distribution: normal
      W7:
        distribution: bernoulli
      W8:
        distribution: bernoulli
      W9:
        distribution: bernoulli
      W10:
        distribution: bernoulli
      W11:
        distribution: bernoulli
      W12:
        distribution: bernoulli
    treatment:
      W1:
      - 0
      - 0.693147180559945
      W2:
      - 0
      - -0.693147180559945
      W6:
      - 0
      - 0.693147180559945
      W7:
      - 0
      - 0.693147180559945
      W8:
      - 0
      - -0.693147180559945
      W12:
      - 0
      - 0.693147180559945
      W1**2:
      - 0
      - 0.693147180559945
      W2**2:
      - 0
      - -0.693147180559945
      W6**2:
      - 0
      - -0.693147180559945
    event:
      distribution: weibull
      rate: 0.01
      shape: 2
      coefficients:
        W1: 0.693147180559945
        W3: 0.693147180559945
        W6: 0.693147180559945
        W7: 0.693147180559945
        W9: 0.693147180559945
        W12: 0.693147180559945
    competing:
      distribution: weibull
      rate: 0.01
      shape: 2
      coefficients:
        W1: -0.693147180559945
        W5: 0.693147180559945
        W6: 0.693147180559945
        W7: -0.693147180559945
        W11: 0.693147180559945
        W12: 0.693147180559945
    censoring:
      distribution: weibull
      rate: 0.02
      shape: 2
      coefficients:
        W1: -0.693147180559945
        W4: 0.693147180559945
        W6: -0.693147180559945
        W7: -0.693147180559945
        W10: 0.693147180559945
        W12: -0.693147180559945
  models:
    propensity: W2 + W3 + W4 + W5 + W7 + W8 + W9 + W10 + W11
    censoring: W1 + W2 + W3 + W4 + W5 + W6 + W7 + W8 + W9 + W10 + W11 + W12
    outcome: W1 + W2 + W3 + W4 + W5 + W6 + W7 + W8 + W9 + W10 + W11 + W12
  methods:
    aalen_johansen:
      propensity: '1'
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
      estimator: pseudo_ipw
      label: Aalen–Johansen
      options: null
    cipw:
      propensity: null
      censoring: null
      outcome: null
      censoring_model: null
      ties: null
      fit_until: null
      pooled: true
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
    cipwr:
      propensity: null
      censoring: null
      outcome: null
      censoring_model: null
      ties: null
      fit_until: null
      pooled: true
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
    cipwr_hc3:
      propensity: null
      censoring: null
      outcome: null
      censoring_model: null
      ties: null
      fit_until: null
      pooled: true
      se: null
      variance: hc3
      interval: logit
      population: null
      focal: null
      truncate: null
      weights: null
      cluster: null
      estimator: cipwr
      label: CIPWR(hc3)
      options: null
    gformula:
      propensity: null
      censoring: null
      outcome: null
      censoring_model: null
      ties: null
      fit_until: null
      pooled: true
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
    aipw:
      propensity: null
      censoring: null
      outcome: null
      censoring_model: null
      ties: null
      fit_until: null
      pooled: true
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
  reference: cipw
  horizons: null
'n': 1000
replicates: 2000
bootstrap: 200
seed: 1
variance: exact
backend: fast
methods: null
truth_draws: 4000000
level: 0.95
ratios: false
time_lost: false
