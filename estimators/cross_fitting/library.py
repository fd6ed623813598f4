"""The built-in learners. Importing this loads scikit-learn."""

from typing import Any, Self

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import SplineTransformer

from estimators.arrays import Floats, Ints

PLAIN = "plain regression"
MOST_FACTORS = 20  # features whose products are formed
MOST_SDS = 4.0  # from the mean, at which a feature is clipped before it is multiplied
KNOTS = 5


class PlainRegression:
    """A logistic regression on the first `width` columns. For a hazard, each arm has its own slopes.

    Its slight ridge penalty keeps it finite where a rare category has no event.
    """

    penalty = 1.0

    def __init__(self, width: int) -> None:
        self.width = width

    def fit(self, x: Floats, y: Ints, sample_weight: Floats | None = None) -> Self:
        self.intervals = np.unique(x[:, -1])
        self.prepare(x, y)
        self.regression = _ridge_logistic(self.penalty)
        self.regression.fit(self.basis(x), y, sample_weight=sample_weight)
        return self

    def predict_proba(self, x: Floats) -> Floats:
        return self.regression.predict_proba(self.basis(x))

    def prepare(self, x: Floats, y: Ints) -> None:
        """Estimate the parameters of the basis from the training rows."""

    def basis(self, x: Floats) -> Floats:
        features = x[:, : self.width]
        if x.shape[1] == self.width:
            return features
        in_interval = x[:, -1:] == self.intervals
        shared = np.hstack([features, in_interval])
        in_arm = x[:, self.width : -1]
        return np.hstack([shared, in_arm, *(shared * arm[:, None] for arm in in_arm.T)])


class Splines(PlainRegression):
    """The plain regression, with a quadratic spline of each feature that has more than two values."""

    def prepare(self, x: Floats, y: Ints) -> None:
        self.splines = {}
        for j in range(self.width):
            knots = np.unique(np.quantile(x[:, j], np.linspace(0, 1, KNOTS), method="inverted_cdf"))
            if len(knots) > 2:
                self.splines[j] = SplineTransformer(degree=2, knots=knots[:, None]).fit(x[:, [j]])

    def basis(self, x: Floats) -> Floats:
        curves = [spline.transform(x[:, [j]]) for j, spline in self.splines.items()]
        return np.hstack([super().basis(x), *curves])


class Products(PlainRegression):
    """A ridge regression on all columns, with their squares and products, standardised.

    Of many features, only those whose values or squares differ most between the classes are multiplied.
    """

    penalty = 10.0

    def prepare(self, x: Floats, y: Ints) -> None:
        features = x[:, : self.width].clip(-MOST_SDS, MOST_SDS)
        relevance = _between_classes(features, y) + _between_classes(features**2, y)
        chosen = np.argsort(-relevance, kind="stable")[:MOST_FACTORS]
        self.factors = np.r_[np.sort(chosen), self.width : x.shape[1]]
        self.means = x[:, self.factors].mean(axis=0)
        terms = self._terms(x)
        self.centre = terms.mean(axis=0)
        # A product of rare indicators has a tiny SD, which would remove its penalty.
        self.scale = np.maximum(terms.std(axis=0), 0.25)

    def _terms(self, x: Floats) -> Floats:
        factors = x[:, self.factors].clip(-MOST_SDS, MOST_SDS) - self.means
        products = [factors[:, j:] * factors[:, [j]] for j in range(len(self.factors))]
        return np.hstack([x, *products])

    def basis(self, x: Floats) -> Floats:
        terms = self._terms(x)
        terms -= self.centre
        terms /= self.scale
        return terms


def _ridge_logistic(penalty: float) -> LogisticRegression:
    """scikit-learn 1.10 replaced `C` by its inverse, `alpha`."""
    regression = LogisticRegression(max_iter=1000)
    if hasattr(regression, "alpha"):
        return regression.set_params(alpha=penalty)
    return regression.set_params(C=1 / penalty)


def _between_classes(columns: Floats, y: Ints) -> Floats:
    """The share of each column's variance that the classes explain."""
    centred = columns - columns.mean(axis=0)
    explained = np.zeros(columns.shape[1])
    for label in np.unique(y):
        members = centred[y == label]
        explained += len(members) * members.mean(axis=0) ** 2
    return explained / np.maximum((centred**2).sum(axis=0), 1e-12)


def default_learners(width: int) -> dict[str, Any]:
    """The learners besides the plain regression. The first `width` columns of a row are the features."""
    boosting = HistGradientBoostingClassifier(
        max_iter=30,
        learning_rate=0.2,
        max_depth=3,
        min_samples_leaf=30,
        l2_regularization=5.0,
        early_stopping=False,
    )
    return {"products": Products(width), "splines": Splines(width), "boosting": boosting}
