scenario:
  name: stress_censoring_model
  description: One working model at a time leaves out a confounder; 40% censored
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
        - 135.4971
        - 130
        - 125.7472
        X1: 4
        X2:
        - 8
        - -8
        - 0
        X3: 4
    censoring:
      distribution: weibull
      rate: 0.01
      shape: 7
      coefficients:
        X1: 0.1
        X2: 0.5
        X5: 0.3
        intercept: -29.9091
  models:
    propensity: X1 + X2 + X4
    censoring: X1 + X2 + X5
    outcome: X1 + X2 + X3
  methods:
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
    cipw_propensity:
      propensity: X1 + X4
      censoring: null
      outcome: null
      estimator: cipw
      label: CIPW(wrong propensity)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    cipw_censoring:
      propensity: null
      censoring: X1 + X5
      outcome: null
      estimator: cipw
      label: CIPW(wrong censoring)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    caipw_zs:
      propensity: null
      censoring: null
      outcome: null
      estimator: caipw_zs
      label: CAIPW-ZS
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    caipw_zs_outcome:
      propensity: null
      censoring: null
      outcome: X1 + X3
      estimator: caipw_zs
      label: CAIPW-ZS(wrong outcome)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    caipw_zs_propensity:
      propensity: X1 + X4
      censoring: null
      outcome: null
      estimator: caipw_zs
      label: CAIPW-ZS(wrong propensity)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    caipw_zs_censoring:
      propensity: null
      censoring: X1 + X5
      outcome: null
      estimator: caipw_zs
      label: CAIPW-ZS(wrong censoring)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    cipwr:
      propensity: null
      censoring: null
      outcome: null
      estimator: cipwr
      label: CIPWR
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    cipwr_outcome:
      propensity: null
      censoring: null
      outcome: X1 + X3
      estimator: cipwr
      label: CIPWR(wrong outcome)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    cipwr_propensity:
      propensity: X1 + X4
      censoring: null
      outcome: null
      estimator: cipwr
      label: CIPWR(wrong propensity)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    cipwr_censoring:
      propensity: null
      censoring: X1 + X5
      outcome: null
      estimator: cipwr
      label: CIPWR(wrong censoring)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    aipw:
      propensity: null
      censoring: null
      outcome: null
      estimator: aipw
      label: AIPW
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    aipw_outcome:
      propensity: null
      censoring: null
      outcome: X1 + X3
      estimator: aipw
      label: AIPW(wrong outcome)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    aipw_propensity:
      propensity: X1 + X4
      censoring: null
      outcome: null
      estimator: aipw
      label: AIPW(wrong propensity)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
    aipw_censoring:
      propensity: null
      censoring: X1 + X5
      outcome: null
      estimator: aipw
      label: AIPW(wrong censoring)
      censoring_model: cox
      ties: null
      se: null
      interval: null
      pooled: null
      options: null
  reference: cipw
  variance: exact
'n': 1500
replicates: 2000
bootstrap: 200
seed: 1
variance: exact
backend: fast
methods: null
truth_draws: 4000000
level: 0.95
ratios: false
