scenario:
  name: setting1_30pct
  description: Setting I, weak outcome association, 30% censored
  provenance: The model forms and covariates are the paper's. The treatment, event
    and censoring coefficients are ours, calibrated to figures in its main text.
  plugins: []
  files: []
  'n': 1500
  targets:
    risks: null
    censored: null
    censored_by: null
  design:
    kind: parametric
    horizon: 130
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
      distribution: logistic
      scale: 7
      coefficients:
        intercept:
        - 134.5161
        - 130
        - 125.8923
        X1:
        - 2.2
        - 2.5
        - 2
        X2:
        - 2.5
        - 2.5
        - 2.5
        X3:
        - 4
        - 4
        - 3.5
    censoring:
      distribution: weibull
      rate: 0.01
      shape: 7
      coefficients:
        X1:
        - 0.35
        - -0.15
        - 0.1
        X2:
        - 0.35
        - -0.15
        - 0.1
        X5: 0.3
        intercept: -30.288
  models:
    propensity: X1 + X2 + X4
    censoring: X1 + X2 + X5
    outcome: X1 + X2 + X3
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
    cipw_m:
      propensity: X1 + X4
      censoring: X1 + X5
      outcome: null
      estimator: cipw
      label: CIPW(m)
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
    caipw_wang_cc:
      propensity: null
      censoring: null
      outcome: null
      estimator: caipw_wang
      label: CAIPW-Wang(c,c)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    caipw_wang_cm:
      propensity: null
      censoring: null
      outcome: X1 + X3
      estimator: caipw_wang
      label: CAIPW-Wang(c,m)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    caipw_wang_mc:
      propensity: X1 + X4
      censoring: null
      outcome: null
      estimator: caipw_wang
      label: CAIPW-Wang(m,c)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    caipw_zs_cc:
      propensity: null
      censoring: null
      outcome: null
      estimator: caipw_zs
      label: CAIPW-ZS(c,c*)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    caipw_zs_cm:
      propensity: null
      censoring: null
      outcome: X1 + X3
      estimator: caipw_zs
      label: CAIPW-ZS(c,m)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    caipw_zs_mc:
      propensity: X1 + X4
      censoring: X1 + X5
      outcome: null
      estimator: caipw_zs
      label: CAIPW-ZS(m,c*)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    cipwr_cc:
      propensity: null
      censoring: null
      outcome: null
      estimator: cipwr
      label: CIPWR(c,c)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    cipwr_cm:
      propensity: null
      censoring: null
      outcome: X1 + X3
      estimator: cipwr
      label: CIPWR(c,m)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    cipwr_mc:
      propensity: X1 + X4
      censoring: X1 + X5
      outcome: null
      estimator: cipwr
      label: CIPWR(m,c)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
  reference: cipw
  variance: paper
'n': 90
replicates: 8
bootstrap: 4
seed: 1
variance: paper
backend: fast
methods:
- cipw
- cipwr_cc
truth_draws: 4000000
level: 0.95
ratios: false
