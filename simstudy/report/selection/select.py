"""What a report shows: the study as it now stands, with each result once, and what it says of the rest."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from estimators.errors import listing, unknown
from simstudy import measures
from simstudy.designs.base import Target
from simstudy.designs.truth import Truth
from simstudy.errors import StudyError
from simstudy.report.selection.cells import Cell, factor_settings, find_cells
from simstudy.report.selection.merging import (
    Result,
    Shown,
    best_of,
    merge,
    rescore,
    updated_truths,
    updated_values,
)
from simstudy.report.selection.sources import Data, Entry, Source, entries_of, latest_first
from simstudy.store.run_json import estimator_code, has_users_code
from simstudy.store.runs import Run
from simstudy.store.versions import Versions
from simstudy.terminal import whom


@dataclass
class Selection:
    """What is shown, and what is said about it.

    Attributes
    ----------
    runs : each cell at each of its horizons
    warnings : about results that are missing or doubtful
    gaps : those of the warnings that say why cells are empty
    notes : about how the stored runs became what is shown
    """

    runs: list[Shown] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def select(
    runs: Sequence[Run], versions: Sequence[Versions], all_versions: bool = False, methods: Sequence[str] = ()
) -> Selection:
    """`methods` are the keys to show, or none for all. With `all_versions`, labels tell versions apart."""
    selection = Selection()
    scenarios: dict[str, list[Source]] = defaultdict(list)
    for source in _with_current_data(latest_first(runs, versions), all_versions, selection):
        scenarios[source.data.scenario].append(source)
    entries = [entry for sources in scenarios.values() for entry in entries_of(sources)]
    latest_files = {scenario: _latest_files(sources) for scenario, sources in scenarios.items()}
    if methods:
        entries = _chosen(entries, methods, selection)
    if all_versions:
        _mark_versions(entries)
    else:
        entries = _of_latest_versions(entries, latest_files, selection)
        _note_namesakes(entries, selection)
    for scenario in sorted(scenarios):
        of_scenario = [entry for entry in entries if entry.source.data.scenario == scenario]
        if of_scenario:
            _Scenario(scenarios[scenario], of_scenario, selection).show()
    if not selection.runs:
        raise StudyError(" ".join(["There is nothing to report.", *selection.warnings]))
    selection.runs.sort(key=lambda run: (run.manifest.scenario, run.manifest.n, run.folder.name))
    selection.warnings = list(dict.fromkeys(selection.warnings))
    return selection


def _names(sources: Iterable[Source]) -> str:
    return listing(sorted({source.name for source in sources}), 4)


def _with_current_data(sources: list[Source], all_versions: bool, selection: Selection) -> list[Source]:
    """One config may have come to mean another design, as when a cohort's file has changed."""
    designs: dict[frozenset, str] = {}
    current = []
    outdated = []
    for source in sources:
        latest_design = designs.setdefault(frozenset(source.data_settings.items()), source.data.design)
        if all_versions or source.data.design == latest_design:
            current.append(source)
        else:
            outdated.append(source)
    if outdated:
        selection.warnings.append(
            f"Left out: {_names(outdated)}, since a later run has the same settings and other data. "
            "--all-versions shows both."
        )
    return current


def _chosen(entries: list[Entry], methods: Sequence[str], selection: Selection) -> list[Entry]:
    keys = list(dict.fromkeys(entry.key for entry in entries))
    for key in methods:
        if key not in keys:
            raise StudyError(
                f"{unknown('method', key, keys)} These are the keys of the methods that have run."
            )
    others = dict.fromkeys(entry.label for entry in entries if entry.key not in methods)
    if others:
        selection.notes.append(f"Left out by --methods: {listing(others, 20)}.")
    return [entry for entry in entries if entry.key in methods]


def _mark_versions(entries: list[Entry]) -> None:
    for entry in entries:
        versions = {"version": entry.version, "design version": entry.source.versions.design}
        versions |= {f"{name} version": version for name, version in entry.learner_versions.items()}
        for word, version in versions.items():
            if version.total > 1:
                entry.marks.append(f"{word} {version.number}")


def _latest_files(sources: list[Source]) -> dict[str, str]:
    """The digest that each of a scenario's listed files had last."""
    files: dict[str, str] = {}
    for source in reversed(sources):
        files |= source.files
    return files


def _of_latest_versions(
    entries: list[Entry], latest_files: dict[str, dict[str, str]], selection: Selection
) -> list[Entry]:
    """`latest_files` are by scenario."""
    current = []
    outdated: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        what = _outdated_code(entry) or _outdated_files(entry, latest_files[entry.source.data.scenario])
        if what is None:
            current.append(entry)
        else:
            outdated[what].append(entry)
    filled = set().union(*map(_places, current))
    for what, left_out in outdated.items():
        text = f"Left out: {what}, in {_names(entry.source for entry in left_out)}."
        unfilled = [entry.source for entry in left_out if not _places(entry) <= filled]
        if unfilled:
            text += f" The latest version has not run with the settings of {_names(unfilled)}, "
            text += "so the cells have different versions, and these are left empty."
        text += " --all-versions shows every version."
        selection.warnings.append(text)
        if unfilled:
            selection.gaps.append(text)
    return current


def _note_namesakes(entries: list[Entry], selection: Selection) -> None:
    """Among the latest versions, one name has two codes only if two scenarios' files each define it."""
    scenarios_with: dict[str, dict[str, str]] = defaultdict(dict)  # by name, and then by code
    for entry in entries:
        by_code = scenarios_with[entry.description["estimator"]]
        by_code.setdefault(estimator_code(entry.description), entry.source.data.scenario)
    for name, by_code in scenarios_with.items():
        if len(by_code) > 1:
            selection.notes.append(
                f"The estimator {name} is other code, from another file, in each of "
                f"{listing(sorted(by_code.values()))}. A table over several scenarios goes by labels alone."
            )


def _outdated_code(entry: Entry) -> str | None:
    kind = entry.source.run.manifest.design["kind"]
    parts = {
        f"the design {kind}": entry.source.versions.design,
        entry.description["estimator"]: entry.version,
    }
    parts |= {f"the learner {name}": version for name, version in entry.learner_versions.items()}
    for what, version in parts.items():
        if version.outdated:
            return f"version {version.number} of {what} (the latest is {version.latest})"
    return None


def _outdated_files(entry: Entry, latest: dict[str, str]) -> str | None:
    """An edit to a listed file outdates all of the user's code, also that which has not run since."""
    edited = [name for name, digest in entry.source.files.items() if digest != latest[name]]
    if edited and has_users_code(entry.description):
        return f"{entry.label} with another version of {listing(edited)}"
    return None


def _places(entry: Entry) -> set[tuple]:
    """Where in the study its results belong, whatever the version of the code."""
    settings = frozenset(entry.source.data_settings.items())
    return {
        (settings, entry.key, entry.definition, horizon) for horizon in entry.source.run.manifest.horizons
    }


def _telling(entries: list[Entry], horizon: float) -> list[Entry]:
    """One method's entries at this horizon.

    Where it always failed it has rows for the risks, which are left out if it is known to give none.
    """
    entries = [entry for entry in entries if horizon in entry.source.run.manifest.horizons]
    by_name = {}
    for entry in entries:
        returned = entry.source.run.manifest.returned.get((entry.stored_label, horizon))
        if returned is not None:
            by_name[entry] = returned
    if by_name and not any(returned.has_risks for returned in by_name.values()):
        return list(by_name)
    return entries


class _Scenario:
    """Adds one scenario's cells to a selection. Its sources and entries are in order, the latest first."""

    def __init__(self, sources: list[Source], entries: list[Entry], selection: Selection) -> None:
        self.sources = sources
        self.latest = sources[0]
        self.entries = entries
        self.selection = selection
        self.with_ratios = any(source.run.manifest.ratios for source in sources)
        self.scored: dict[Source, Run] = {}
        self.used: list[Entry] = []
        self.fuller: list[Source] = []  # runs with more replicates of a result than are shown
        self.alike: dict[tuple, list[Entry]] = defaultdict(list)
        for entry in entries:
            self.alike[entry.source.data, entry.slot, entry.definition].append(entry)
        self.truths: dict[Data, dict[Target, Truth]] = defaultdict(dict)
        self.true_values: dict[Data, dict[str, float]] = defaultdict(dict)
        for source in reversed(sources):
            self.true_values[source.data] = updated_values(self.true_values[source.data], source.run)
            self.truths[source.data] = updated_truths(self.truths[source.data], source.run.manifest.truths)

    def show(self) -> None:
        cells = find_cells(self.entries)
        for cell, settings in zip(cells, factor_settings(cells), strict=True):
            for horizon in sorted(cell.horizons):
                shown = self._at(cell, horizon)
                shown = replace(shown, settings=settings, one_of_several_horizons=len(cell.horizons) > 1)
                self._warn_of_unpaired(shown)
                self._warn_of_truths(shown)
                self.selection.runs.append(shown)
        self.selection.notes += [f"{self.latest.data.scenario}: {note}" for note in self._notes()]

    def _at(self, cell: Cell, horizon: float) -> Shown:
        chosen: dict[Result, Entry] = {}
        for method in self._in_order(cell):
            alike = self.alike[cell.lead.data, method.slot, method.definition]
            for estimand, candidates in self._by_estimand(alike, horizon).items():
                best = best_of(candidates)
                chosen[method.shown_label, estimand] = best
                self.fuller += [e.source for e in candidates if e.source.run.done > best.source.run.done]
        for entry in dict.fromkeys(chosen.values()):
            self.used.append(entry)
            self._score(entry.source)
        outline = replace(
            cell.lead.run.manifest,
            horizons=[horizon],
            level=self.latest.run.manifest.level,
            reference=self._reference(cell),
        )
        return merge(chosen, self.scored, outline, cell.lead)

    def _in_order(self, cell: Cell) -> list[Entry]:
        """As the latest config lists the methods, and then those that it no longer has."""
        keys = list(dict.fromkeys([*self.latest.defined, *(entry.key for entry in self.entries)]))
        return sorted(cell.methods.values(), key=lambda entry: (keys.index(entry.key), entry.version.number))

    def _by_estimand(self, entries: list[Entry], horizon: float) -> dict[str, list[Entry]]:
        """The entries that have each estimand at this horizon, or from which it follows."""
        candidates: dict[str, list[Entry]] = defaultdict(list)
        for entry in _telling(entries, horizon):
            run = entry.source.run
            manifest = run.manifest
            if run.replicates is not None:
                manifest = replace(manifest, ratios=self.with_ratios)
            for estimand in manifest.estimands_of(entry.stored_label, horizon):
                candidates[estimand.name].append(entry)
        return candidates

    def _score(self, source: Source) -> None:
        if source not in self.scored:
            scored = rescore(
                source,
                self.latest.run.manifest.level,
                self.with_ratios,
                self.truths[source.data],
                self.true_values[source.data],
            )
            self.scored[source] = scored.run
            self.selection.warnings += scored.warnings

    def _reference(self, cell: Cell) -> str | None:
        """Where every version is shown, it is the reference method's latest."""
        entries = [entry for entry in cell.methods.values() if entry.key == self.latest.reference]
        return min(entries, key=lambda entry: entry.is_outdated).shown_label if entries else None

    def _warn_of_unpaired(self, shown: Shown) -> None:
        manifest = shown.manifest
        if manifest.reference is None or len(shown.origins) == 1:
            return
        scored = shown.summary.dropna(subset="truth")
        of_reference = scored.loc[scored["method"] == manifest.reference, "estimand"]
        first = scored[scored["estimand"].isin(of_reference)].drop_duplicates("method").set_index("method")
        for label in first.index[(first["paired"] == 0) & (first["replicates"] > 0)]:
            if measures.comparable(manifest, label, manifest.reference):
                self.selection.warnings.append(
                    f"{label} has no RMSE ratio in {shown.folder.resolve().name}: no stored replicate has "
                    f"both its estimate and that of {manifest.reference} on the same data."
                )

    def _warn_of_truths(self, shown: Shown) -> None:
        name = shown.folder.resolve().name
        self.selection.warnings += [f"{name}: {text}" for text in shown.manifest.truth_warnings]

    def _notes(self) -> list[str]:
        return [
            *self._notes_on_runs(),
            *self._notes_on_dropped(),
            *self._notes_on_latest(),
            *self._notes_on_truths(),
        ]

    def _notes_on_runs(self) -> Iterator[str]:
        unused = {entry.source for entry in self.entries} - {entry.source for entry in self.used}
        if unused:
            yield f"nothing is taken from {_names(unused)}, whose results other runs also have."
        if self.fuller:
            yield f"later runs asked for fewer replicates than are stored in {_names(self.fuller)}."

    def _notes_on_dropped(self) -> Iterator[str]:
        latest_keys = {entry.key for entry in self.entries if entry.source is self.latest}
        labels = dict.fromkeys(entry.label for entry in self.used if entry.key not in latest_keys)
        if labels:
            yield f"only earlier runs have {listing(labels, 20)}. --methods chooses what is shown."
        horizons: set[float] = set()
        for source in self.scored:
            if source.data.design == self.latest.data.design:  # another design may have its own horizon
                horizons.update(source.run.manifest.horizons)
        horizons -= set(self.latest.run.manifest.horizons)
        if horizons:
            yield f"only earlier runs have the horizon {listing(f'{time:g}' for time in sorted(horizons))}."

    def _notes_on_truths(self) -> Iterator[str]:
        replaced = []
        more_precise = []
        for source in self.sources:
            latest = self.truths[source.data]
            for target, truth in source.run.manifest.truths.items():
                if truth.draws and truth.draws != latest[target].draws:
                    replaced.append(source)
                if truth.draws > latest[target].draws > 0:
                    more_precise.append(source)
        if replaced:
            yield f"a later run's truth replaces that of {_names(replaced)}, which had other truth_draws."
        if more_precise:
            yield (
                f"the truth is now less precise than that of {_names(more_precise)}, and moves every bias. "
                "If the later run was only a trial, delete it."
            )

    def _notes_on_latest(self) -> Iterator[str]:
        relabelled = [entry for entry in self.entries if entry.label != entry.stored_label]
        changes = dict.fromkeys(f"{entry.stored_label} is now {entry.label}" for entry in relabelled)
        if changes:
            yield f"{listing(changes)}."
        level = self.latest.run.manifest.level
        other_levels = {source.run.manifest.level for source in self.sources} - {level}
        if other_levels:
            yield f"the level is the latest run's, {level:g}. Left out: {listing(sorted(other_levels))}."
        reference = self.latest.reference
        others = {
            str(source.reference) for source in self.sources if source.reference not in (reference, None)
        }
        if others:
            left_out = listing(sorted(others))
            yield f"the reference is the latest run's, {reference or 'none'}. Left out: ratios to {left_out}."


def with_populations(runs: Sequence[Shown]) -> list[Shown]:
    """If populations differ anywhere among these runs, each label says its own, and so every figure does."""
    if not any(run.manifest.has_populations for run in runs):
        return list(runs)
    named = []
    for run in runs:
        labels = {}
        for label in run.manifest.labels:
            population = whom(run.manifest, label)
            labels[label] = label if population in label else f"{label} [{population}]"
        relabelled = run.part(run.manifest.horizons[0], labels)
        named.append(replace(relabelled, one_of_several_horizons=run.one_of_several_horizons))
    return named


def by_horizon(run: Run) -> list[Shown]:
    """One run by itself, a horizon at a time."""
    manifest = run.manifest
    settings = {"scenario": manifest.scenario, "n": manifest.n}
    whole = Shown(run.folder, run.summary, run.replicates, run.problems, manifest, settings=settings)
    labels = {label: label for label in manifest.labels}
    return with_populations([whole.part(horizon, labels) for horizon in manifest.horizons])
