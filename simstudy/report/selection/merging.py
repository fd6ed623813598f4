"""Put one cell's results together at one horizon, from whichever runs have them."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from simstudy import measures
from simstudy.designs.base import Target
from simstudy.designs.truth import Truth
from simstudy.manifest import GivenByName, Manifest
from simstudy.report.captions import attempted
from simstudy.report.selection.sources import Data, Entry, Source
from simstudy.store.chunks import read_chunks
from simstudy.store.runs import Run, assemble
from simstudy.store.timings import Timing

_OF_INTERVALS = ("coverage", "coverage_bias_eliminated", "power", "ci_width")
_RESULT = ["method", "estimand"]
_RATIO = ["rmse_ratio", "rmse_ratio_mcse", "paired"]

Result = tuple[str, str]
"""A method's label and an estimand."""


class Background(NamedTuple):
    """What the run that supplies a method knows of it, besides its results.

    Attributes
    ----------
    definition : as `Entry.definition`
    manifest : of that run
    result : the same in all the cells that share the method's result at this horizon
    """

    definition: str
    timing: Timing
    manifest: Manifest
    result: Hashable


@dataclass(frozen=True, eq=False, repr=False)
class Shown(Run):
    """A cell at one horizon. Its methods may come from several runs, with different numbers of replicates.

    Attributes
    ----------
    settings : its config, as far as that may hold factors
    origins : the labels of the methods that each run supplies, by the run's name
    backgrounds : by label
    """

    settings: dict[str, Any] = field(default_factory=dict)
    origins: dict[str, list[str]] = field(default_factory=dict)
    backgrounds: dict[str, Background] = field(default_factory=dict)

    @property
    def done(self) -> int:
        return int(attempted(_least_complete(self.summary)))

    def part(self, horizon: float, labels: dict[str, str]) -> Self:
        backgrounds = {labels[old]: known for old, known in self.backgrounds.items() if old in labels}
        return replace(super().part(horizon, labels), backgrounds=backgrounds)


def _least_complete(summary: pd.DataFrame) -> pd.Series:
    """The row with the fewest replicates, among the partial ones if there are any."""
    rows = summary[summary["partial"]] if summary["partial"].any() else summary
    return rows.iloc[attempted(rows).argmin()]


class Truths(NamedTuple):
    """As `Manifest.truths` and `Manifest.true_values`."""

    truths: dict[Target, Truth]
    values: dict[str, float]

    def update(self, later: Run) -> None:
        """A truth that was read from a summary may lack times lost, and its NaN tells nothing.

        Earlier releases did not check a truth, so a doubt about the same values stands.
        """
        for target, truth in later.manifest.truths.items():
            earlier = self.truths.get(target, truth)
            if target.lost:
                truth = truth._replace(values=earlier.values | truth.values, mcse=earlier.mcse | truth.mcse)
            else:
                truth = truth.with_ratios(later.manifest.design["arms"], ratios=True)
            if not truth.warning and _same(
                list(earlier.values.values()), list(map(truth.values.get, earlier.values))
            ):
                truth = truth._replace(warning=earlier.warning)
            self.truths[target] = truth
        for name, value in later.manifest.true_values.items():
            if name not in self.values or later.replicates is not None or not np.isnan(value):
                self.values[name] = value


def latest_truths(sources: Sequence[Source]) -> dict[Data, Truths]:
    """`sources` are in order, the latest first."""
    found: dict[Data, Truths] = defaultdict(lambda: Truths({}, {}))
    for source in reversed(sources):
        found[source.data].update(source.run)
    return found


def rescore(source: Source, level: float, ratios: bool, latest: Truths, warnings: list[str]) -> Run:
    """The run at this level and against the latest truths, with any log ratios. It may add `warnings`."""
    run = source.run
    stored = run.manifest
    current = replace(
        stored,
        truths={target: latest.truths[target] for target in stored.truths},
        true_values={name: latest.values[name] for name in stored.true_values},
    )
    same_truths = _same(current.cells["truth"], stored.cells["truth"])
    if same_truths:
        run = replace(run, manifest=current)  # which has any warning about them
    if same_truths and (stored.level, stored.ratios) == (level, ratios):
        return run
    if run.replicates is None:
        return _summaries_at(run, source.name, level, same_truths, warnings)
    manifest = replace(current, level=level, ratios=ratios)
    scored = assemble(run.folder, manifest, read_chunks(run.folder, manifest))
    return scored if level == stored.level else _without_own_limits(scored, source, warnings)


def _same(first: Any, second: Any) -> bool:
    return np.allclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True)


def _summaries_at(run: Run, name: str, level: float, same_truths: bool, warnings: list[str]) -> Run:
    if not same_truths:
        warnings.append(f"{name} keeps only summaries, which rest on an earlier value of the truth.")
    if level != run.manifest.level:
        warnings.append(
            f"{name} keeps only summaries at level {run.manifest.level:g}, so its coverage, power and "
            f"interval width at {level:g} are left empty."
        )
        blanks = {f"{measure}{suffix}": np.nan for measure in _OF_INTERVALS for suffix in ("", "_mcse")}
        summary = run.summary.assign(level=level, **blanks)
        run = replace(run, summary=summary, manifest=replace(run.manifest, level=level))
    return run


def _without_own_limits(run: Run, source: Source, warnings: list[str]) -> Run:
    """Limits that an estimator returned hold only at the level at which it ran."""
    assert run.replicates is not None
    table = run.replicates.copy()
    labels = table.loc[table["own_lower"].notna() | table["own_upper"].notna(), "method"].unique()
    if not len(labels):
        return run
    table.loc[table["method"].isin(labels), ["lower", "upper"]] = np.nan
    warnings.append(
        f"In {source.name}, {', '.join(labels)} returned limits at level {source.run.manifest.level:g}, so "
        f"their coverage, power and width at {run.manifest.level:g} are left empty. Run them at that level."
    )
    return replace(run, replicates=table, summary=measures.summarise(table, run.manifest))


def best_of(candidates: Sequence[Entry]) -> Entry:
    """Of the entries that have a result, the latest; but an unfinished run does not displace a fuller one."""
    best = candidates[0]
    for entry in candidates:
        if entry.source.run.done > best.source.run.done:
            best = entry
        if not entry.source.run.partial:
            break
    # A copy of a run's summaries does not displace its replicates either.
    if best.source.run.replicates is None:
        for entry in candidates:
            if entry.source.run.done == best.source.run.done and entry.source.run.replicates is not None:
                return entry
    return best


def merge(chosen: dict[Result, Entry], scored: dict[Source, Run], outline: Manifest, lead: Source) -> Shown:
    """`outline` has the cell's settings, horizon and reference. `chosen` is in the order of the tables."""
    (horizon,) = outline.horizons
    labels_in: dict[Source, dict[str, str]] = defaultdict(dict)
    suppliers: dict[str, Entry] = {}  # of each method's first estimand
    for (label, _), entry in chosen.items():
        labels_in[entry.source][entry.stored_label] = label
        suppliers.setdefault(label, entry)
    part_of = {}
    for source, labels in labels_in.items():
        supplied = [result for result, entry in chosen.items() if entry.source is source]
        part_of[source] = _only(scored[source].part(horizon, labels), supplied)
    parts = list(part_of.values())

    summary = pd.concat(part.summary for part in parts).set_index(_RESULT, drop=False).loc[list(chosen)]
    manifest = _manifest(outline, list(suppliers), parts)
    manifest = replace(manifest, requested=int(_least_complete(summary)["requested"]))
    if manifest.names("other"):  # only a run that has such an estimand stores the means
        summary = summary.fillna(
            {"mean": summary["bias"] + summary["truth"], "mean_mcse": summary["bias_mcse"]}
        )
    else:
        summary = summary.drop(columns=["mean", "mean_mcse"], errors="ignore")
    if [part.manifest.reference for part in parts] != [manifest.reference]:
        summary[_RATIO] = _ratios(parts, manifest).reindex(summary.index)
        summary["paired"] = summary["paired"].fillna(0).astype(int)

    replicates = None
    comparisons = None
    if all(part.replicates is not None for part in parts):
        replicates = pd.concat([part.replicates for part in parts], ignore_index=True)
    else:
        comparisons = _stacked([part.comparisons for part in parts])
    problems = []
    backgrounds = {}
    for label, entry in suppliers.items():
        of_run = part_of[entry.source].problems
        problems.append(of_run[of_run["method"] == label])
        run = entry.source.run
        result = entry.source.data, entry.method, entry.marks, horizon
        backgrounds[label] = Background(
            entry.definition, entry.source.timings[entry.stored_label], run.manifest, result
        )
    return Shown(
        lead.run.folder,
        summary.reset_index(drop=True),
        replicates,
        _stacked(problems),
        manifest,
        _comparisons=comparisons,
        origins={source.name: list(labels.values()) for source, labels in labels_in.items()},
        backgrounds=backgrounds,
    )


def _only(part: Run, results: list[Result]) -> Run:
    if len(results) == len(part.summary):
        return part

    def kept(table: pd.DataFrame) -> pd.DataFrame:
        return table[pd.MultiIndex.from_frame(table[_RESULT]).isin(results)]

    replicates = None if part.replicates is None else kept(part.replicates)
    return replace(part, summary=kept(part.summary), replicates=replicates)


def _manifest(outline: Manifest, labels: list[str], parts: list[Run]) -> Manifest:
    """With the methods, estimands and truths of all the parts."""
    (horizon,) = outline.horizons
    methods: dict[str, dict[str, Any]] = {label: {} for label in labels}
    returned: dict[tuple[str, float], GivenByName] = {}
    known = Truths({}, {})
    # Summaries may rest on an earlier truth, so those of runs with replicates come last.
    for part in sorted(parts, key=lambda part: part.replicates is not None):
        known.update(part)
        for label, method in part.manifest.methods.items():
            if not methods[label].get("time_lost"):
                methods[label] = method
            given = part.manifest.returned.get((label, horizon), GivenByName())
            so_far = returned.get((label, horizon), given)
            names = tuple(dict.fromkeys(so_far.names + given.names))
            returned[label, horizon] = GivenByName(names, so_far.has_risks or given.has_risks)
    manifest = replace(outline, methods=methods)
    targets = [manifest.target(label, horizon, lost) for label in labels for lost in (False, True)]
    return replace(
        manifest,
        ratios=any(part.manifest.ratios for part in parts),
        time_lost=any(method.get("time_lost") for method in methods.values()),
        truths={target: known.truths[target] for target in targets if target in known.truths},
        true_values=known.values,
        returned={fit: given for fit, given in returned.items() if given.names},
    )


def _ratios(parts: list[Run], manifest: Manifest) -> pd.DataFrame:
    """By result, the RMSE ratio over the replicates that it shares with the reference, in whichever run."""
    tables = []
    with_replicates = [part.replicates for part in parts if part.replicates is not None]
    if with_replicates:
        replicates = pd.concat(with_replicates)
        censored = replicates.groupby("replicate")["censored"]
        if np.allclose(censored.min(), censored.max()):  # or else the design draws other data each time
            tables.append(measures.summarise(replicates, manifest))
    for part in parts:
        if part.manifest.reference == manifest.reference:
            tables.append(part.summary)
        elif part.replicates is None:
            itself = part.summary[part.summary["method"] == manifest.reference].dropna(subset="truth")
            tables.append(itself.assign(rmse_ratio=1.0, rmse_ratio_mcse=0.0, paired=itself["replicates"]))
            tables.append(part.comparisons[part.comparisons["versus"] == manifest.reference])
    found = _stacked([parts[0].summary[:0], *tables])
    return found[found["paired"] > 0].drop_duplicates(_RESULT).set_index(_RESULT)[_RATIO]


def _stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """An empty table has no say in the types of the columns."""
    filled = [table for table in tables if len(table)]
    return pd.concat(filled, ignore_index=True) if filled else tables[0]


def each_result_once(runs: Sequence[Shown]) -> list[Shown]:
    """The cells without the methods whose results an earlier cell shares. Take totals over these."""
    seen: set[Hashable] = set()
    parts = []
    for run in runs:
        labels = {label: label for label, known in run.backgrounds.items() if known.result not in seen}
        seen.update(known.result for known in run.backgrounds.values())
        if labels:
            parts.append(run.part(run.manifest.horizons[0], labels))
    return parts
