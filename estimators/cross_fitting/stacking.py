"""Weigh the classifiers by how well they predict the rows that they have not seen."""

from typing import NamedTuple

import numpy as np

from estimators.arrays import Floats
from estimators.cross_fitting.tasks import Task


class Stack(NamedTuple):
    """The (subjects, cells, classes) log probabilities, and each learner's weight and held-out log loss."""

    logs: Floats
    weights: dict[str, float]
    losses: dict[str, float]
    loss: float


def stack(task: Task, predictions: dict[str, Floats]) -> Stack:
    """The weights minimise the cross-validated log loss of the combined prediction, and sum to 1."""
    from scipy.optimize import minimize

    observed = np.stack([logs[task.subject, task.cell] for logs in predictions.values()])
    # Against the class that a row has, so that the loss is the log of a sum of exponentials.
    against_label = observed - observed[:, np.arange(len(task.label)), task.label][:, :, None]
    against_label = np.ascontiguousarray(against_label.transpose(0, 2, 1))
    shares = np.ones(len(task.label)) if task.weights is None else task.weights
    shares = shares / shares.sum()

    def loss(weights: Floats) -> tuple[float, Floats]:
        odds = np.exp(np.einsum("l,lcm->cm", weights, against_label))
        total = odds.sum(axis=0)
        gradient = np.einsum("lcm,cm->l", against_label, odds * shares / total)
        return float((shares * np.log(total)).sum()), gradient

    count = len(predictions)
    alone = [loss(weights)[0] for weights in np.eye(count)]
    best = np.eye(count)[np.argmin(alone)]
    if count > 1:
        sums_to_one = {"type": "eq", "fun": lambda weights: weights.sum() - 1, "jac": np.ones_like}
        solved = minimize(
            loss,
            best,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * count,
            constraints=sums_to_one,
            options={"ftol": 1e-12},
        )
        found = np.where(solved.x > 1e-9, solved.x, 0.0)
        best = found / found.sum()

    pooled = np.einsum("l,lnck->nck", best, np.stack(list(predictions.values())))
    logs = pooled - np.log(np.exp(pooled).sum(axis=2, keepdims=True))
    losses = dict(zip(predictions, alone, strict=True))
    return Stack(logs, dict(zip(predictions, best.tolist(), strict=True)), losses, loss(best)[0])
