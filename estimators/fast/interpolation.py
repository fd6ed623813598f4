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

from estimators.arrays import Floats, Ints
from estimators.fast.compilation import helper, index, inline
from estimators.fast.lanes import WIDTH, Lanes, aligned, load, others, padded_size, store, total, zeros

FIRST_DECAY_BAND, DECAY_RATIO, GROWTH_WIDTH = 8.0, 3.0, 6.0
GROWTH_BANDS = 4096  # a band's key is its decay band times this, plus its growth band
EXACT = -1
DECAY, GROWTH = 0, 1
Band = tuple[float, float, bool]

_ANGLES = (2 * np.arange(WIDTH) + 1) * np.pi / (2 * WIDTH)
_POINTS = (1 + np.cos(_ANGLES)) / 2
_IDENTITY = np.eye(WIDTH)
_LAGRANGE = 1 / (_POINTS[:, None] - _POINTS + _IDENTITY).prod(axis=1)
_FROM_MOMENTS = np.cos(np.outer(np.arange(WIDTH), _ANGLES)) * (2 - _IDENTITY[:, :1]) / WIDTH
_CONSTANTS = np.vstack([_IDENTITY, _POINTS, _LAGRANGE, _FROM_MOMENTS])


class Groups(NamedTuple):
    """Subjects in groups that share their nodes.

    Attributes
    ----------
    decay, growth, key : each subject's two scores, and the key of their bands
    drawn, pending, thin : the subjects of the resample, those yet to be grouped, and those set aside as exact
    members, starts, keys : the subjects group by group, where each group starts, and its key or EXACT
    nodes : (2, WIDTH) the current group's nodes for decay and growth
    bands : (2, 2) where its two bands start, and one over their widths
    constants : the identity matrix, the points on [0, 1], their Lagrange factors, and each Chebyshev
        polynomial's part in their Lagrange polynomials
    staged : room for the scores and weights of a group, side by side
    by_slot, by_subject : room for the sums, with a row for each event slot and each subject of an arm
    by_node, by_step : the same for each node and each censoring slot of an arm, with the rows end to end

    The sums over the nodes have the precision of `nodes`.
    """

    decay: Floats
    growth: Floats
    key: Ints
    drawn: Ints
    pending: Ints
    thin: Ints
    members: Ints
    starts: Ints
    keys: Ints
    nodes: Floats
    bands: Floats
    constants: Floats
    staged: Floats
    by_slot: Floats
    by_subject: Floats
    by_node: Floats
    by_step: Floats


def empty_groups(bounds: Ints, slots: int, single: bool) -> Groups:
    """Room for the arms that `bounds` marks, and for this many event slots."""
    n = int(bounds[-1])
    largest_arm = int(np.diff(bounds).max())
    dtype = np.float32 if single else np.float64
    size = padded_size(n)
    decay, growth = aligned(2, size, np.float64)
    key, drawn, pending, thin, members, starts, keys = np.zeros((7, n + 2), dtype=np.int64)
    constants = aligned(len(_CONSTANTS), WIDTH, dtype)
    constants[:] = _CONSTANTS
    return Groups(
        decay=decay,
        growth=growth,
        key=key,
        drawn=drawn,
        pending=pending,
        thin=thin,
        members=members,
        starts=starts,
        keys=keys,
        nodes=aligned(2, WIDTH, dtype),
        bands=np.zeros((2, 2)),
        constants=constants,
        staged=aligned(2, size, dtype),
        by_slot=aligned(slots + 1, WIDTH, dtype),
        by_subject=aligned(largest_arm, 2 * WIDTH, dtype),
        by_node=aligned(WIDTH, WIDTH, dtype).ravel(),
        by_step=aligned(largest_arm, WIDTH, dtype).ravel(),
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
def form_groups(groups: Groups, size: int) -> int:
    """Group the first `size` of `drawn`, each group in row order; return the number of groups."""
    pending = groups.pending
    members = groups.members
    thin = groups.thin
    waiting = placed = set_aside = number = index(0)
    for i in range(size):  # nearly everyone is in the first bands
        row = np.uint64(groups.drawn[i])
        if groups.decay[row] < FIRST_DECAY_BAND and groups.growth[row] < GROWTH_WIDTH:
            members[np.uint64(placed)] = row
            placed += 1
        else:
            pending[np.uint64(waiting)] = row
            waiting += 1
    for i in range(waiting):
        groups.key[pending[i]] = _band_key(groups.decay[pending[i]], groups.growth[pending[i]])
    key = begin = index(0)
    while True:
        if placed - begin > WIDTH and key != EXACT:
            groups.starts[number], groups.keys[number] = begin, key
            number = number + 1
            begin = placed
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
        key = groups.key[pending[0]]
        remaining = index(0)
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
    key = groups.keys[group]
    nodes = groups.nodes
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
    points = load(groups.constants, (WIDTH, 0))
    factors = load(groups.constants, (WIDTH + 1, 0))
    return factors * others((score - low) * inverse_width - points)


@inline
def spread_all(groups: Groups, group: int, scores: Floats, within: Band, weights: Floats) -> Lanes:
    """Σ weight × `spread` over a group. It sums Chebyshev polynomials, for 16 subjects at a time."""
    low, inverse_width, exact = within
    staged = groups.staged
    moments = groups.by_node
    members = groups.members[groups.starts[group] : groups.starts[group + 1]]
    for i in range(len(members)):
        row = np.uint64(members[i])
        staged[0, i], staged[1, i] = (scores[row] - low) * inverse_width, weights[row]
    store(staged, (0, len(members)), 0.0)
    store(staged, (1, len(members)), 0.0)
    if exact:
        return load(staged, (1, 0))
    for k in range(WIDTH):
        store(moments, k * WIDTH, 0.0)
    for i in range(0, len(members), WIDTH):
        x = 2.0 * load(staged, (0, i)) - 1.0
        term = load(staged, (1, i))
        following = term * x
        twice = x + x
        for k in range(WIDTH):
            store(moments, k * WIDTH, load(moments, k * WIDTH) + term)
            term, following = following, twice * following - term
    shares = zeros(staged)
    for k in range(WIDTH):
        shares += total(load(moments, k * WIDTH)) * load(groups.constants, (WIDTH + 2 + k, 0))
    return shares
