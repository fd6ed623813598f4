defaults: [setting1_30pct, _self_]

plugins: [cross_fitted.py]

methods:
  mine:
    label: Cross-fitted
    estimator: cross_fitted
    options: {covariates: [X1, X2, X3], folds: 5, c: 1.0}
