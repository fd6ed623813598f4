"""Find the user-defined code among a method's learners. Their parameters count as settings, not as code."""

import pkgutil
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from estimators.imports import no_bytecode_cache
from estimators.specifications.learners import TARGET
from estimators.specifications.method import Method
from simstudy.user_code.fingerprint import Fingerprint, fingerprint, reaches_users_code


class UsersLearner(NamedTuple):
    """The class or function that a `_target_` names."""

    maker: Any
    fingerprint: Fingerprint


def users_learners(method: Method) -> dict[str, UsersLearner]:
    """By their `_target_`."""
    found = {}
    for target in _targets([learner.given for learner in method.chosen_learners]):
        with no_bytecode_cache():
            maker = pkgutil.resolve_name(target)
        if reaches_users_code(maker):
            found[target] = UsersLearner(maker, fingerprint(maker))
    return found


def _targets(recipe: Any) -> Iterator[str]:
    """A recipe may hold others, as a pipeline does."""
    if isinstance(recipe, Mapping):
        if TARGET in recipe:
            yield recipe[TARGET]
            if recipe[TARGET].startswith("hydra.utils.get_") and "path" in recipe:  # it fetches a function
                yield recipe["path"]
        yield from _targets(list(recipe.values()))
    elif isinstance(recipe, list):
        for part in recipe:
            yield from _targets(part)
