"""Seed the random generators, and collect the warnings, during each call of a user's code."""

import contextlib
import hashlib
import random
import threading
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from estimators.user_estimators.random_generators import GENERATORS

_GLOBAL_STATE_LOCK = threading.RLock()  # warning filters and global seeds are shared by a process's threads


def name_seed(name: str) -> int:
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8])


@contextlib.contextmanager
def seeded(seed: np.random.SeedSequence, generators: Mapping[str, Any]) -> Iterator[None]:
    """Seed `np.random`, `random` and those that `generators_of` found, and restore them afterwards.

    Each gets a stream of its own, which also differs from that of `default_rng(seed)`.
    """
    sources: dict[str, Any] = {"np.random": np.random, "random module": random}
    sources |= {name: value for name, value in generators.items() if isinstance(value, GENERATORS)}
    with contextlib.ExitStack() as restore:
        restore.callback(np.seterr, **np.geterr())  # or a user's setting would reach all later code
        for name, source in sources.items():
            stream = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, name_seed(name)))
            _reseed(source, stream, restore)
        yield


def _reseed(source: Any, stream: np.random.SeedSequence, restore: contextlib.ExitStack) -> None:
    if isinstance(source, np.random.Generator | np.random.BitGenerator):
        bits: Any = getattr(source, "bit_generator", source)
        restore.callback(setattr, bits, "state", bits.state)
        bits.state = type(bits)(stream).state
    elif hasattr(source, "get_state"):
        restore.callback(source.set_state, source.get_state(legacy=False))
        source.seed(stream.generate_state(4))
    elif not isinstance(source, random.SystemRandom):
        restore.callback(source.setstate, source.getstate())
        source.seed(stream.generate_state(4).tobytes())


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """On leaving, the list holds the first line of each different warning. None of them is printed."""
    texts: list[str] = []
    with _GLOBAL_STATE_LOCK, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", ResourceWarning)  # the garbage collector's, about any earlier code
        try:
            yield texts
        finally:
            for warning in caught:
                first_line = str(warning.message).strip().partition("\n")[0]
                text = f"{warning.category.__name__}: {first_line}"[:300]
                if text not in texts:
                    texts.append(text)
