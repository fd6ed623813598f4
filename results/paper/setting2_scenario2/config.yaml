scenario:
  name: setting2_scenario2
  description: Setting II, crossing hazards in two covariates
  provenance: Covariates, treatment, censoring and horizon are the paper's. The two-phase
    event time is ours, calibrated to figures in its main text.
  plugins: []
  files: []
  'n': 1500
  targets:
    risks: null
    censored: null
    censored_by: null
  design:
    kind: parametric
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
    horizon: 0.3
    treatment:
      X1:
      - 0
      - 0.2
      - 0.3
      X2:
      - 0
      - 0.2
      - 0.3
    event:
      distribution: two_phase
      rate:
      - 2.2286
      - 1.3936
      - 1.1146
      late_ratio: 0.06181
      change_time: 0.15
      coefficients:
        X1: -1.8
        X2: 1.8
    censoring:
      distribution: weibull
      rate: 0.7
      shape: 1
      coefficients:
        intercept:
        - 0
        - 0.4
        - 0.2
        X1: -0.5
        X2: 0.5
  models:
    propensity: X1 + X2
    censoring: X1 + X2
    outcome: X1 + X2 + I(X1**2) + I(X2**2) + X1:X2
  methods:
    naive:
      propensity: null
      censoring: null
      outcome: null
      estimator: naive
      label: Naive
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    ipw:
      propensity: null
      censoring: null
      outcome: null
      estimator: ipw
      label: IPW
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    pseudo_ipw:
      propensity: null
      censoring: null
      outcome: null
      estimator: pseudo_ipw
      label: Pseudo-IPW
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    cipw:
      propensity: null
      censoring: null
      outcome: null
      estimator: cipw
      label: CIPW
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    cipw_zs:
      propensity: null
      censoring: null
      outcome: null
      estimator: cipw_zs
      label: CIPW-ZS
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    caipw_wang_cm:
      propensity: null
      censoring: null
      outcome: null
      estimator: caipw_wang
      label: CAIPW-Wang(c,m)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    caipw_zs_cm:
      propensity: null
      censoring: null
      outcome: null
      estimator: caipw_zs
      label: CAIPW-ZS(c,m)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    cipwr_cm:
      propensity: null
      censoring: null
      outcome: null
      estimator: cipwr
      label: CIPWR(c,m)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
  reference: cipw
  variance: paper
'n': 1500
replicates: 2000
bootstrap: 200
seed: 1
variance: paper
backend: fast
methods: null
truth_draws: 4000000
level: 0.95
ratios: false
