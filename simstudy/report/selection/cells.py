"""Sort a scenario's runs into cells. Runs that differ only in which results they hold share one."""

import json
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

from simstudy.report.selection.sources import METHODS, Data, Entry, Source, is_of_design

Slot = tuple[str, ...]


@dataclass(eq=False)
class Cell:
    """One combination of a study's factors.

    Attributes
    ----------
    lead : the run whose name and description it takes
    methods : for each slot, the entry that defines the method there
    shared : the settings that may bear on any method
    """

    lead: Source
    methods: dict[Slot, Entry] = field(default_factory=dict)
    shared: dict[str, Any] = field(default_factory=dict)
    horizons: set[float] = field(default_factory=set)

    @property
    def definitions(self) -> dict[Slot, str]:
        return {slot: entry.definition for slot, entry in self.methods.items()}

    def accepts(self, source: Source, methods: dict[Slot, Entry]) -> bool:
        """Whether one study could have given both its results and those of this run on the same data."""
        for slot in methods.keys() & self.methods.keys():
            if methods[slot].definition != self.methods[slot].definition:
                return False
        if methods.keys() <= self.methods.keys() or methods.keys() >= self.methods.keys():
            return True  # the settings of the one with more methods would serve for both
        return _agree(self.shared, source.shared_settings)

    def add(self, source: Source, methods: dict[Slot, Entry]) -> None:
        if methods.keys() > self.methods.keys():
            self.lead = source
            self.shared = source.shared_settings
        elif not methods.keys() <= self.methods.keys():
            self.shared = source.shared_settings | self.shared
        self.methods = methods | self.methods
        self.horizons.update(source.run.manifest.horizons)


def _agree(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """A formula that only one of them has is for a method that the other lacks."""
    for key in first.keys() | second.keys():
        in_both = key in first and key in second
        if first.get(key) != second.get(key) and (in_both or not key.startswith("scenario.models.")):
            return False
    return True


def find_cells(entries: Sequence[Entry]) -> list[Cell]:
    """`entries` are those of one scenario, the latest first."""
    runs_with: dict[Data, dict[Source, dict[Slot, Entry]]] = defaultdict(lambda: defaultdict(dict))
    for entry in entries:
        runs_with[entry.source.data][entry.source][entry.slot] = entry
    return [cell for runs in runs_with.values() for cell in _cells_on_the_same_data(runs)]


def _cells_on_the_same_data(runs: dict[Source, dict[Slot, Entry]]) -> list[Cell]:
    """A run may join several cells, as when it has none of the methods whose settings are swept."""
    cells: list[Cell] = []
    for _ in range(2):  # the second time, for the cells that were begun after a run's turn
        for source, methods in runs.items():
            homes = [cell for cell in cells if cell.accepts(source, methods)]
            if not homes:
                homes = [Cell(source)]
                cells += homes
            for cell in homes:
                cell.add(source, methods)
    distinct: dict[Hashable, Cell] = {}
    for cell in cells:
        distinct.setdefault(frozenset(cell.definitions.items()), cell).horizons.update(cell.horizons)
    return list(distinct.values())


def factor_settings(cells: Sequence[Cell]) -> list[dict[str, Any]]:
    """Each cell's config, without the keys whose values change neither the data nor any method."""
    configs = [cell.lead.data_settings | cell.shared for cell in cells]
    designs = [{"design": cell.lead.data.design} for cell in cells]
    definitions = [cell.definitions for cell in cells]
    kept = {"scenario", "n", "seed"}
    for key in set().union(*configs):
        if _matters(key, configs, designs if is_of_design(key) else definitions):
            kept.add(key)
    found = [{key: value for key, value in config.items() if key in kept} for config in configs]
    for slot in dict.fromkeys(slot for cell in cells for slot in cell.methods):
        having = [k for k, cell in enumerate(cells) if slot in cell.methods]
        for k, method_settings in zip(having, _of_method([cells[k] for k in having], slot), strict=True):
            found[k] |= method_settings
    if len({_frozen(settings) for settings in found}) < len(found):
        # Cells with different methods were kept apart by a shared key, whose effect no method shows.
        return [config | settings for config, settings in zip(configs, found, strict=True)]
    return found


def _of_method(cells: Sequence[Cell], slot: Slot) -> list[dict[str, Any]]:
    """In each of the cells that have a method, the keys of its config that change its numbers."""
    entries = [cell.methods[slot] for cell in cells]
    configs = [entry.settings for entry in entries]
    definitions = [{slot: entry.definition} for entry in entries]
    if _configs_hide_a_difference(entries):
        configs = [json.loads(entry.definition) for entry in entries]
    keys = dict.fromkeys(key for config in configs for key in config)
    kept = [key for key in keys if _matters(key, configs, definitions)]
    prefix = f"{METHODS}{entries[0].key}."
    return [{prefix + key: config[key] for key in kept if key in config} for config in configs]


def _configs_hide_a_difference(entries: Sequence[Entry]) -> bool:
    """Whether two have the same config and yet are other methods, as when a config is lost."""
    definitions_with: dict[Hashable, set[str]] = defaultdict(set)
    for entry in entries:
        config = _frozen(entry.source.shared_settings), _frozen(entry.settings)
        definitions_with[config].add(entry.definition)
    return any(len(definitions) > 1 for definitions in definitions_with.values())


def _matters(key: str, configs: Sequence[dict[str, Any]], effects: Sequence[dict[Any, str]]) -> bool:
    """Whether some part of the `effects`, such as one method's definition, differs with the key's value."""
    seen: dict[Any, dict[Any, set[str]]] = defaultdict(lambda: defaultdict(set))
    for config, effect in zip(configs, effects, strict=True):
        for part, state in effect.items():
            seen[part][config.get(key)].add(state)
    for by_value in seen.values():
        first, *others = by_value.values()
        if any(states != first for states in others):
            return True
    return False


def _frozen(settings: dict[str, Any]) -> Hashable:
    return frozenset(settings.items())
