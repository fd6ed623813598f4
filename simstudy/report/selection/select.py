"""What a report shows: the study as it now stands, with each result once, and what it says of the rest."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from estimators.errors import listing, unknown
from simstudy import measures
from simstudy.config.study import digest
from simstudy.errors import StudyError
from simstudy.report.grouping import grouped
from simstudy.report.selection.cells import Cell, factor_settings, find_cells
from simstudy.report.selection.merging import Result, Shown, best_of, latest_truths, merge, rescore
from simstudy.report.selection.sources import Entry, Source, entries_of, latest_first
from simstudy.store.keys import users_code
from simstudy.store.runs import Run
from simstudy.store.versions import Version, Versions
from simstudy.terminal import whom
from simstudy.user_code.fingerprint import is_built_in_code


@dataclass
class Selection:
    """What is shown, and what is said about it.

    Attributes
    ----------
    runs : each cell at each of its horizons
    warnings : about results that are missing or doubtful
    empty_cells : those of the warnings that say why cells are empty
    notes : about how the stored runs became what is shown
    """

    runs: list[Shown] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    empty_cells: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def select(
    runs: Sequence[Run], versions: Sequence[Versions], all_versions: bool = False, methods: Sequence[str] = ()
) -> Selection:
    """`methods` are the keys to show, or none for all. With `all_versions`, labels tell versions apart."""
    selection = Selection()
    for scenario in _scenarios(latest_first(runs, versions), all_versions, methods, selection):
        scenario.show()
    if not selection.runs:
        raise StudyError(" ".join(["There is nothing to report.", *selection.warnings]))
    selection.runs.sort(key=lambda run: (run.manifest.scenario, run.manifest.n, run.folder.name))
    selection.warnings = list(dict.fromkeys(selection.warnings))
    return selection


def shown_results(
    runs: Sequence[Run], versions: Sequence[Versions]
) -> dict[Path, set[tuple[str, float, str]]]:
    """By folder, the method, horizon and estimand of each result that a report takes from that run."""
    found: dict[Path, set[tuple[str, float, str]]] = defaultdict(set)
    for scenario in _scenarios(latest_first(runs, versions), False, (), Selection()):
        for cell in scenario.cells:
            for (_, estimand), entry in scenario.choose(cell).items():
                found[entry.source.run.folder].add((entry.stored_label, cell.horizon, estimand))
    return found


def _scenarios(
    sources: list[Source], all_versions: bool, methods: Sequence[str], selection: Selection
) -> Iterator["_Scenario"]:
    earlier = _on_earlier_data(sources)
    if earlier:
        fate = "They are shown without a mark." if all_versions else "They are left out."
        selection.warnings.append(
            f"Some runs are on an earlier version of the data, as after an edit to the cohort's file: "
            f"{_names(earlier)}. {fate}"
        )
    current = [source for source in sources if all_versions or source not in earlier]
    by_scenario = grouped((source.data.scenario, source) for source in current)
    defined = {name: entries_of(its_sources) for name, its_sources in by_scenario.items()}
    entries = [entry for its_entries in defined.values() for entry in its_entries if entry.stored_label]
    if methods:
        entries = _chosen(entries, methods, selection)
    if all_versions:
        for entry in entries:
            entry.marks = tuple(_mark(version) for version in entry.versions if version.total > 1)
    else:
        entries = _of_latest_versions(entries, sources, selection)
        _note_estimators_of_one_name(entries, selection)
    for name in sorted(by_scenario):
        shown = [entry for entry in entries if entry.source.data.scenario == name]
        if shown:
            yield _Scenario(by_scenario[name], defined[name], shown, selection)


def _names(sources: Iterable[Source]) -> str:
    return listing(sorted({source.name for source in sources}), 4)


def _on_earlier_data(sources: list[Source]) -> set[Source]:
    """Those whose config, or whose cohort's file, gave another design in a later run.

    A change to the design's code is left to its versions.
    """
    latest_digests: dict[object, str] = {}
    latest_contents: dict[object, object] = {}
    earlier = set()
    for source in sources:
        design = source.run.manifest.design
        settings = frozenset(item for item in source.data_settings.items() if item[0] not in ("n", "seed"))
        if digest(design) != latest_digests.setdefault(
            (settings, source.data.design_version), digest(design)
        ):
            earlier.add(source)
        file = source.data.scenario, source.data_settings.get("scenario.design.file")
        if design.get("file") != latest_contents.setdefault(file, design.get("file")):
            earlier.add(source)
    return earlier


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


def _mark(version: Version) -> str:
    before = {"estimator": "", "design": "design "}.get(version.code.role, f"{version.code.name} ")
    return f"{before}version {version.number}"


def _of_latest_versions(entries: list[Entry], sources: list[Source], selection: Selection) -> list[Entry]:
    latest_files: dict[str, dict[str, str]] = defaultdict(dict)  # by scenario
    for source in reversed(sources):
        latest_files[source.data.scenario] |= source.keys.files
    outdated = grouped((_what_is_outdated(entry, latest_files), entry) for entry in entries)
    current = outdated.pop("", [])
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
            selection.empty_cells.append(text)
    return current


def _what_is_outdated(entry: Entry, latest_files: dict[str, dict[str, str]]) -> str:
    """Empty if nothing is. An edit to a listed file outdates even the user's code that has not run since."""
    for version in entry.versions:
        role, name = version.code[:2]
        what = f"version {version.number} of " + (name if role == "estimator" else f"the {role} {name}")
        if version.outdated and is_built_in_code(version.code.fingerprint):
            return f"{name} as simstudy {entry.source.run.manifest.versions.get('simstudy')} computed it"
        if version.unchecked:
            return f"{what}, not checked since the same code gave other results (fresh=true runs it anew)"
        if version.outdated:
            return f"{what} (the latest is {version.latest})"
    keys = entry.source.keys
    latest = latest_files[entry.source.data.scenario]
    edited = [name for name in keys.files if keys.files[name] != latest[name]]
    if edited and users_code(keys, entry.stored_label):
        return f"{entry.label} with another version of {listing(edited)}"
    return ""


def _places(entry: Entry) -> set[tuple]:
    """Where in the study its results belong, whatever the version of the code."""
    scenario, data, _ = entry.source.data
    return {(scenario, data, entry.method, horizon) for horizon in entry.source.run.manifest.horizons}


def _note_estimators_of_one_name(entries: list[Entry], selection: Selection) -> None:
    """Among the latest versions, one name has two only if two scenarios' files each define it."""
    for name, users in grouped((entry.versions[1].code.name, entry) for entry in entries).items():
        if len({entry.versions[1].number for entry in users}) > 1:
            scenarios = listing(sorted({entry.source.data.scenario for entry in users}))
            selection.notes.append(
                f"The estimator {name} is defined in different files for {scenarios}. Tables across "
                "scenarios match methods by their labels only."
            )


def _by_estimand(entries: list[Entry], horizon: float, ratios: bool) -> dict[str, list[Entry]]:
    """Those of one method's entries that have each estimand, or from whose replicates it follows.

    Where a method always failed it has rows for the risks, which are left out if it is known to give none.
    """
    returned = {
        entry: entry.source.run.manifest.returned.get((entry.stored_label, horizon)) for entry in entries
    }
    by_name = {entry: given for entry, given in returned.items() if given}
    if by_name and not any(given.has_risks for given in by_name.values()):
        entries = list(by_name)
    candidates: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        manifest = entry.source.run.manifest
        if entry.source.run.replicates is not None:
            manifest = replace(manifest, ratios=ratios)
        for estimand in manifest.estimands_of(entry.stored_label, horizon):
            candidates[estimand.name].append(entry)
    return candidates


class _Scenario:
    """Adds one scenario's cells to a selection. Its sources and entries are in order, the latest first."""

    def __init__(
        self, sources: list[Source], defined: list[Entry], entries: list[Entry], selection: Selection
    ) -> None:
        self.sources = sources
        self.latest = sources[0]
        self.level = self.latest.run.manifest.level
        self.entries = entries
        self.selection = selection
        self.warnings = selection.warnings
        self.cells = find_cells(defined, entries)
        self.order = list(dict.fromkeys([*self.latest.keys.definitions, *(entry.key for entry in entries)]))
        self.with_ratios = any(source.run.manifest.ratios for source in sources)
        self.scored: dict[Source, Run] = {}
        self.fuller: list[Source] = []  # runs with more replicates of a result than are shown
        self.truths = latest_truths(sources)

    def choose(self, cell: Cell) -> dict[Result, Entry]:
        """The copy of each result that is shown, with the methods in the latest config's order."""
        chosen = {}
        for method in sorted(cell.methods, key=lambda method: self.order.index(method[0])):
            # A method has several labels if every version is shown.
            by_label = grouped((entry.shown_label, entry) for entry in cell.methods[method])
            for label in sorted(by_label):
                for estimand, copies in _by_estimand(by_label[label], cell.horizon, self.with_ratios).items():
                    chosen[label, estimand] = best = best_of(copies)
                    self.fuller += [
                        copy.source for copy in copies if copy.source.run.done > best.source.run.done
                    ]
        return chosen

    def show(self) -> None:
        horizons = grouped((cell.source.data, cell.horizon) for cell in self.cells)
        for cell, settings in zip(self.cells, factor_settings(self.cells), strict=True):
            several = len(set(horizons[cell.source.data])) > 1
            shown = replace(self._merged(cell), settings=settings, one_of_several_horizons=several)
            name = shown.folder.resolve().name
            self.warnings += [f"{name}: {text}" for text in shown.manifest.truth_warnings]
            self.warnings += _unpaired(shown, name)
            self.selection.runs.append(shown)
        notes = [*self._notes_on_runs(), *self._notes_on_latest(), *self._notes_on_truths()]
        self.selection.notes += [f"{self.latest.data.scenario}: {note}" for note in notes]

    def _merged(self, cell: Cell) -> Shown:
        chosen = self.choose(cell)
        for entry in chosen.values():
            source = entry.source
            if entry.stored_label in source.run.manifest.old_format.corrected:
                self.warnings.append(
                    f"{entry.label} in {source.name} is of an earlier release, and this one corrects its "
                    "results. Run the study again."
                )
            if source not in self.scored:
                truths = self.truths[source.data]
                self.scored[source] = rescore(source, self.level, self.with_ratios, truths, self.warnings)
                if source.run.manifest.old_format.unknown_versions and len(self.sources) > 1:
                    self.warnings.append(
                        f"{source.name} is of an earlier release, which did not record every change to your "
                        "code. Give its command again to check its results."
                    )
        # Where every version is shown, the reference is that method's latest.
        references = [entry for entry in chosen.values() if entry.key == self.latest.reference]
        references.sort(key=lambda entry: any(version.outdated for version in entry.versions))
        reference = references[0].shown_label if references else None
        outline = replace(
            cell.source.run.manifest, horizons=[cell.horizon], level=self.level, reference=reference
        )
        return merge(chosen, self.scored, outline, cell.source)

    def _notes_on_runs(self) -> Iterator[str]:
        unused = {entry.source for entry in self.entries} - self.scored.keys()
        if unused:
            yield f"nothing is taken from {_names(unused)}, whose results other runs also have."
        if self.fuller:
            yield f"later runs asked for fewer replicates than are stored in {_names(self.fuller)}."
        latest_keys = {entry.key for entry in self.entries if entry.source is self.latest}
        labels = dict.fromkeys(entry.label for entry in self.entries if entry.key not in latest_keys)
        if labels:
            yield f"only earlier runs have {listing(labels, 20)}. --methods chooses what is shown."
        latest = self.latest.run.manifest  # another design may have its own horizon
        horizons = {cell.horizon for cell in self.cells if cell.source.run.manifest.design == latest.design}
        horizons -= set(latest.horizons)
        if horizons:
            yield f"only earlier runs have the horizon {listing(f'{time:g}' for time in sorted(horizons))}."

    def _notes_on_truths(self) -> Iterator[str]:
        replaced = []
        more_precise = []
        for source in self.sources:
            latest = self.truths[source.data].truths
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
        other_levels = {source.run.manifest.level for source in self.sources} - {self.level}
        if other_levels:
            yield f"the level is the latest run's, {self.level:g}. Left out: {listing(sorted(other_levels))}."
        reference = self.latest.reference
        others = {source.reference for source in self.sources} - {reference, None}
        if others:
            left_out = listing(sorted(others, key=str))
            yield f"the reference is the latest run's, {reference or 'none'}. Left out: ratios to {left_out}."


def _unpaired(shown: Shown, name: str) -> Iterator[str]:
    """Warnings of the methods that have no RMSE ratio, since they share no replicate with the reference."""
    reference = shown.manifest.reference
    if reference is None or len(shown.origins) == 1:
        return
    scored = shown.summary.dropna(subset="truth")
    of_reference = scored.loc[scored["method"] == reference, "estimand"]
    first = scored[scored["estimand"].isin(of_reference)].drop_duplicates("method")
    for label in first.query("paired == 0 and replicates > 0")["method"]:
        if measures.comparable(shown.manifest, label, reference):
            yield (
                f"{label} has no RMSE ratio in {name}: no stored replicate has both its estimate and that of "
                f"{reference} on the same data."
            )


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
