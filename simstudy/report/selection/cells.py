"""A scenario's cells. Each is the set of methods that one config defines, as far as they have results."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from simstudy.report.grouping import grouped
from simstudy.report.selection.sources import METHODS, OF_DATA, OF_DESIGN, Data, Entry, Source

Results = dict[tuple[Data, float], dict[tuple[str, str], list[Entry]]]
"""Each result once, by its data and horizon and then by `Entry.method`, with the entries that hold a copy."""


@dataclass(eq=False)
class Cell:
    """One combination of a study's factors, at one horizon.

    Attributes
    ----------
    source : the run whose config defines it, and whose name it takes
    methods : by `Entry.method`, the entries that hold the method's results, the latest first
    config : under dotted keys
    """

    source: Source
    horizon: float
    methods: dict[tuple[str, str], list[Entry]]
    config: dict[str, Any]


def find_cells(defined: Sequence[Entry], shown: Sequence[Entry]) -> list[Cell]:
    """From all the entries of one scenario and those whose results may be shown, both the latest first."""
    results: Results = defaultdict(lambda: defaultdict(list))
    for entry in shown:
        for horizon in entry.source.run.manifest.horizons:
            results[entry.source.data, horizon][entry.method].append(entry)
    configs = grouped((entry.source, entry) for entry in defined)
    cells = []
    for data, horizon in sorted(results, key=lambda place: place[1]):
        on_these_data = [entries for source, entries in configs.items() if source.data == data]
        filled = [_filled(entries, horizon, results[data, horizon]) for entries in on_these_data]
        kept: list[Cell] = []
        for cell in sorted(filled, key=_fullness, reverse=True):
            if not any(cell.methods.keys() <= other.methods.keys() for other in kept):
                kept.append(cell)
        cells += kept
    return cells


def _fullness(cell: Cell) -> tuple[int, int]:
    """Of equal cells, the one is kept whose own run has the most of its results."""
    sources = [entry.source for held in cell.methods.values() for entry in held]
    return len(cell.methods), sources.count(cell.source)


def _filled(entries: list[Entry], horizon: float, results: dict[tuple[str, str], list[Entry]]) -> Cell:
    """The cell of one run's config.

    A method that the config does not define joins it if it ran in only one way under agreeing settings.
    """
    source = entries[0].source
    members = {entry.key: entry for entry in entries}
    others: dict[str, list[Entry]] = defaultdict(list)
    for (key, _), held in results.items():
        if key not in members:
            others[key] += [entry for entry in held if _agree(source, entry.source)][:1]
    cell = Cell(source, horizon, {}, {})
    members |= {key: variants[0] for key, variants in others.items() if len(variants) == 1}
    for entry in members.values():
        if entry.method in results:
            cell.methods[entry.method] = results[entry.method]
            cell.config |= entry.source.shared_settings | entry.settings
    cell.config = source.data_settings | cell.config
    return cell


def _agree(first: Source, second: Source) -> bool:
    """A formula that only one of them has is for a method that the other lacks."""
    ours = first.shared_settings
    theirs = second.shared_settings
    for key in ours.keys() | theirs.keys():
        in_both = key in ours and key in theirs
        if ours.get(key) != theirs.get(key) and (in_both or not key.startswith("scenario.models.")):
            return False
    return True


def factor_settings(cells: Sequence[Cell]) -> list[dict[str, Any]]:
    """Each cell's config, without the keys whose values change neither the data nor any method."""
    keys = {key for cell in cells for key in cell.config}
    kept = {key for key in keys if key in OF_DATA or _matters(key, cells)}
    found = [{key: value for key, value in cell.config.items() if key in kept} for cell in cells]
    distinct = {
        (cell.horizon, *sorted(settings.items())) for cell, settings in zip(cells, found, strict=True)
    }
    if len(distinct) < len(cells):  # cells with different methods, so that no method shows a key's effect
        for cell, settings in zip(cells, found, strict=True):
            settings |= {key: value for key, value in cell.config.items() if not key.startswith(METHODS)}
    return found


def _matters(key: str, cells: Sequence[Cell]) -> bool:
    """Whether the design, or some method that the key may bear on, differs with the key's value."""
    seen: dict[str, dict[Hashable, set[str]]] = defaultdict(lambda: defaultdict(set))
    for cell in cells:
        parts = [("", repr(cell.source.run.manifest.design))] if key.startswith(OF_DESIGN) else cell.methods
        for name, state in parts:
            if not key.startswith(METHODS) or key.startswith(f"{METHODS}{name}."):
                seen[name][cell.config.get(key)].add(state)
    return any(len(set(map(frozenset, by_value.values()))) > 1 for by_value in seen.values())
