"""A cross-fitted estimator with its own standard errors. It needs scikit-learn.

python -m simstudy --config-dir examples/cross_fitted scenario=cross_fitted
"""

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from simstudy import Risks, register_estimator


@register_estimator("cross_fitted")
def cross_fitted(sample):
    """Spline outcome models, each used only on the fold that it did not see, plus weighted residuals."""
    options, y = sample.options, sample.outcome.to_numpy()
    x = sample.data[options["covariates"]].to_numpy()
    # By subject, so that a subject's copies in a resample share a fold.
    fold = sample.rng.permutation(len(y))[sample.subject] % options["folds"]
    scores = np.empty((len(y), len(sample.arms)))
    for j, arm in enumerate(sample.arms):
        weight = (sample.arm == arm) * sample.known / sample.censoring_survival() / sample.propensity()[arm]
        weight = (weight / weight.mean()).to_numpy()
        for k in range(options["folds"]):
            train, test = (fold != k) & (weight > 0), fold == k
            model = make_pipeline(SplineTransformer(n_knots=3), LogisticRegression(C=options["c"]))
            model.fit(x[train], y[train], logisticregression__sample_weight=weight[train])
            predicted = model.predict_proba(x[test])[:, 1]
            scores[test, j] = predicted + weight[test] * (y[test] - predicted)
    return Risks(scores.mean(axis=0), covariance=np.cov(scores.T) / len(y))
