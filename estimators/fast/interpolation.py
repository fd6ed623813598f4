"""Stand-ins for many subjects: 16 Chebyshev nodes for each band of risk scores.

The Zhang–Schaubel sums run over subjects and event times, and a subject enters only through exp(±score × x)
with x between 0 and a cumulative hazard. That is smooth in the score, so a subject can be spread over fixed
nodes with Lagrange weights, and the work at each time no longer grows with n. Scores here are in units of
one over the largest cumulative hazard, so that x lies in [0, 1].

The bands are narrow enough for an error of about 1e-9 per subject at any x, however wide the scores range:

- decay, exp(−score × x): [0, 8], then each band ends at three times its start. The error is absolute.
- growth, exp(score × x): bands of width 6. The error is relative.

Subjects in thinly filled bands are taken 16 at a time, with their own scores as the nodes, which is exact.
"""

import math
from typing import NamedTuple

import numpy as np

from estimators.core.arrays import Floats, Ints
from estimators.fast.compilation import helper, index, inline
from estimators.fast.lanes import WIDTH, Lanes, load, others

FIRST_DECAY_BAND, DECAY_RATIO, GROWTH_WIDTH = 8.0, 3.0, 6.0
GROWTH_BANDS = 4096  # a band's key is its decay band times this, plus its growth band
EXACT = -1
DECAY, GROWTH = 0, 1
Band = tuple[float, float, bool]

_ANGLES = (2 * np.arange(WIDTH) + 1) * np.pi / (2 * WIDTH)
_POINTS = (1 + np.cos(_ANGLES)) / 2
_IDENTITY = np.eye(WIDTH)
_LAGRANGE = 1 / (_POINTS[:, None] - _POINTS + _IDENTITY).prod(axis=1)


class Groups(NamedTuple):
    """Subjects in groups that share their nodes.

    Attributes
    ----------
    decay, growth, key : each subject's two scores, and the key of their bands
    pending, thin : subjects who are yet to be grouped, and those who are set aside as exact
    members, starts, keys : the subjects group by group, where each group starts, and its key or EXACT
    nodes : (2, WIDTH) the current group's nodes for decay and growth
    bands : (2, 2) where its two bands start, and one over their widths
    constants : the identity matrix, the points on [0, 1], and their Lagrange factors

    The sums over the nodes have the precision of `nodes` and `constants`.
    """

    decay: Floats
    growth: Floats
    key: Ints
    pending: Ints
    thin: Ints
    members: Ints
    starts: Ints
    keys: Ints
    nodes: Floats
    bands: Floats
    constants: Floats


def empty_groups(n: int, single: bool) -> Groups:
    decay, growth = np.zeros((2, n + WIDTH))
    key, pending, thin, members, starts, keys = np.zeros((6, n + 2), dtype=np.int64)
    constants = np.vstack([_IDENTITY, _POINTS, _LAGRANGE]).astype("f4" if single else "f8")
    nodes = np.zeros((2, WIDTH), constants.dtype)
    return Groups(
        decay, growth, key, pending, thin, members, starts, keys, nodes, np.zeros((2, 2)), constants
    )


@inline
def _band_key(decay: float, growth: float) -> int:
    if not (decay < 1e300 and 0 <= growth < GROWTH_WIDTH * GROWTH_BANDS):
        return EXACT
    step = (
        0 if decay < FIRST_DECAY_BAND else 1 + int(math.log(decay / FIRST_DECAY_BAND) / math.log(DECAY_RATIO))
    )
    return step * GROWTH_BANDS + int(growth / GROWTH_WIDTH)


@helper
def form_groups(groups: Groups, counts: Floats, start: int, stop: int) -> int:
    """Group the drawn subjects between `start` and `stop`, each group in row order; return their number."""
    pending, members, thin = groups.pending, groups.members, groups.thin
    waiting = placed = set_aside = number = index(0)
    for i in range(start, stop):  # nearly everyone is in the first bands
        row = np.uint64(i)
        first = (groups.decay[row] < FIRST_DECAY_BAND) & (groups.growth[row] < GROWTH_WIDTH)
        members[np.uint64(placed)] = pending[np.uint64(waiting)] = i
        placed += (counts[row] > 0) & first
        waiting += (counts[row] > 0) & (not first)
    for i in range(waiting):
        groups.key[pending[i]] = _band_key(groups.decay[pending[i]], groups.growth[pending[i]])
    key = begin = index(0)
    while True:
        if placed - begin > WIDTH and key != EXACT:
            groups.starts[number], groups.keys[number] = begin, key
            number, begin = number + 1, placed
        for i in range(begin, placed):  # what is left is too thin: insert it in row order
            position = set_aside
            while position > 0 and thin[position - 1] > members[i]:
                thin[position] = thin[position - 1]
                position -= 1
            thin[position] = members[i]
            set_aside += 1
        placed = begin
        if waiting == 0:
            break
        key, remaining = groups.key[pending[0]], index(0)
        for i in range(waiting):
            subject = pending[i]
            members[placed] = pending[remaining] = subject
            placed += groups.key[subject] == key
            remaining += groups.key[subject] != key
        waiting = remaining
    for i in range(set_aside):
        if i % WIDTH == 0:
            groups.starts[number], groups.keys[number] = placed + i, EXACT
            number += 1
        members[placed + i] = thin[i]
    groups.starts[number] = placed + set_aside
    return number


@helper
def set_nodes(groups: Groups, group: int) -> None:
    """Put a group's nodes in `groups.nodes`."""
    key, nodes = groups.keys[group], groups.nodes
    if key == EXACT:
        most = np.finfo(nodes.dtype).max
        for lane in range(WIDTH):
            row = groups.members[min(groups.starts[group] + lane, groups.starts[group + 1] - 1)]
            nodes[0, lane], nodes[1, lane] = min(groups.decay[row], most), min(groups.growth[row], most)
        return
    step = key // GROWTH_BANDS
    high = FIRST_DECAY_BAND * DECAY_RATIO**step
    low = high / DECAY_RATIO if step else 0.0
    groups.bands[0, 0], groups.bands[0, 1] = low, 1 / (high - low)
    groups.bands[1, 0], groups.bands[1, 1] = GROWTH_WIDTH * (key % GROWTH_BANDS), 1 / GROWTH_WIDTH
    for lane in range(WIDTH):
        nodes[0, lane] = low + (high - low) * _POINTS[lane]
        nodes[1, lane] = GROWTH_WIDTH * (key % GROWTH_BANDS + _POINTS[lane])


@inline
def band(groups: Groups, group: int, axis: int) -> Band:
    """The current group's band for DECAY or GROWTH."""
    return groups.bands[axis, 0], groups.bands[axis, 1], groups.keys[group] == EXACT


@inline
def spread(groups: Groups, score: float, within: Band, position: int) -> Lanes:
    """Each node's share of the subject at `position` in its group: the Lagrange polynomials at its score."""
    low, inverse_width, exact = within
    if exact:
        return load(groups.constants, (position, 0))
    points, factors = load(groups.constants, (WIDTH, 0)), load(groups.constants, (WIDTH + 1, 0))
    return factors * others((score - low) * inverse_width - points)
