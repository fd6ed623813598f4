"""Put one cell's results together at one horizon, from whichever runs have them."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from simstudy import measures
from simstudy.designs.base import Target
from simstudy.designs.truth import Truth
from simstudy.manifest import GivenByName, Manifest, Topic
from simstudy.report.selection.sources import Entry, Source
from simstudy.store.chunks import read_chunks
from simstudy.store.runs import Run, assemble
from simstudy.store.timings import Timing

_OF_INTERVALS = ("coverage", "coverage_bias_eliminated", "power", "ci_width")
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
    result: Hashable = None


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
        row = _least_complete(self.summary)
        return int(row["replicates"] + row["failed"])

    def summary_only(self) -> "Shown":
        return cast(Shown, super().summary_only())

    def about(self, topic: Topic) -> "Shown":
        return cast(Shown, super().about(topic))

    def part(self, horizon: float, labels: dict[str, str]) -> "Shown":
        backgrounds = {labels[old]: known for old, known in self.backgrounds.items() if old in labels}
        return replace(cast(Shown, super().part(horizon, labels)), backgrounds=backgrounds)


def _least_complete(summary: pd.DataFrame) -> pd.Series:
    """The row with the fewest replicates, among the partial ones if there are any."""
    is_partial = summary["partial"].to_numpy(dtype=bool)
    done = (summary["replicates"] + summary["failed"]).to_numpy()
    return summary.iloc[np.lexsort((done, ~is_partial))[0]]


class Scored(NamedTuple):
    """A run's results by today's standards, and what could not be brought to them."""

    run: Run
    warnings: list[str]


def rescore(
    source: Source,
    level: float,
    ratios: bool,
    latest_truths: dict[Target, Truth],
    latest_values: dict[str, float],
) -> Scored:
    """The run at this level and against the latest truths, with log ratios if they are wanted."""
    run = source.run
    stored = run.manifest
    truths = {
        target: _updated(target, truth, latest_truths[target]) for target, truth in stored.truths.items()
    }
    values = {name: latest_values[name] for name in stored.true_values}
    current = replace(stored, truths=_with_ratios(truths, stored, stored.ratios), true_values=values)
    same_truths = _same(current.cells["truth"], stored.cells["truth"])
    if same_truths:
        run = replace(run, manifest=current)  # which has any warning about them
    if same_truths and (stored.level, stored.ratios) == (level, ratios):
        return Scored(run, [])
    if run.replicates is None:
        return _summaries_at(run, source.name, level, same_truths)
    manifest = replace(current, level=level, ratios=ratios, truths=_with_ratios(truths, stored, ratios))
    scored = assemble(run.folder, manifest, read_chunks(run.folder, manifest))
    return Scored(scored, []) if level == stored.level else _without_own_limits(scored, source)


def updated_truths(earlier: dict[Target, Truth], later: dict[Target, Truth]) -> dict[Target, Truth]:
    """For each target that either has."""
    found = dict(earlier)
    for target, truth in later.items():
        found[target] = _updated(target, earlier.get(target, truth), truth)
    return found


def updated_values(earlier: dict[str, float], later: Run) -> dict[str, float]:
    """The truths of returned names. A NaN from a summary tells nothing: the truth may not apply there."""
    values = later.manifest.true_values
    if later.replicates is not None:
        return earlier | values
    numbers = {name: value for name, value in values.items() if not np.isnan(value)}
    return values | earlier | numbers


def _updated(target: Target, truth: Truth, latest: Truth) -> Truth:
    """A truth that was read from a summary has only those times lost that some method returned.

    Earlier releases did not check a truth, so a doubt about the same values stands.
    """
    if truth.warning and not latest.warning and _same_truth(truth, latest):
        latest = latest._replace(warning=truth.warning)
    if not target.lost:
        return latest
    return latest._replace(values=truth.values | latest.values, mcse=truth.mcse | latest.mcse)


def _same_truth(first: Truth, second: Truth) -> bool:
    names = first.values.keys() & second.values.keys()
    return _same([first.values[name] for name in names], [second.values[name] for name in names])


def _same(first: Any, second: Any) -> bool:
    return np.allclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True)


def _with_ratios(truths: dict[Target, Truth], manifest: Manifest, ratios: bool) -> dict[Target, Truth]:
    found = dict(truths)
    for target, truth in truths.items():
        if ratios and not target.lost:
            derived = truth.with_ratios(manifest.design["arms"], ratios)
            found[target] = truth._replace(
                values=derived.values | truth.values, mcse=derived.mcse | truth.mcse
            )
    return found


def _summaries_at(run: Run, name: str, level: float, same_truths: bool) -> Scored:
    warnings = []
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
    return Scored(run, warnings)


def _without_own_limits(run: Run, source: Source) -> Scored:
    """Limits that an estimator returned hold only at the level at which it ran."""
    assert run.replicates is not None
    table = run.replicates.copy()
    labels = table.loc[table["own_lower"].notna() | table["own_upper"].notna(), "method"].unique()
    if not len(labels):
        return Scored(run, [])
    table.loc[table["method"].isin(labels), ["lower", "upper"]] = np.nan
    warning = (
        f"In {source.name}, {', '.join(labels)} returned limits at level {source.run.manifest.level:g}, so "
        f"their coverage, power and width at {run.manifest.level:g} are left empty. Run them at that level."
    )
    return Scored(replace(run, replicates=table, summary=measures.summarise(table, run.manifest)), [warning])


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
    labels_in: dict[Source, dict[str, str]] = defaultdict(dict)
    for (label, _), entry in chosen.items():
        labels_in[entry.source][entry.stored_label] = label
    parts = {}
    for source, labels in labels_in.items():
        supplied = [result for result, entry in chosen.items() if entry.source is source]
        parts[source] = _only(scored[source].part(outline.horizons[0], labels), supplied)

    summary = pd.concat([part.summary for part in parts.values()]).set_index(
        ["method", "estimand"], drop=False
    )
    summary = summary.loc[list(chosen)].reset_index(drop=True)
    manifest = _manifest(outline, chosen, parts)
    manifest = replace(manifest, requested=int(_least_complete(summary)["requested"]))
    part_with = {result: parts[entry.source] for result, entry in chosen.items()}
    ratios = pd.DataFrame([_ratio(result, part_with, manifest) for result in chosen])
    summary[_RATIO] = ratios[_RATIO].astype({"paired": int})

    replicates = None
    comparisons = None
    if all(part.replicates is not None for part in parts.values()):
        replicates = pd.concat([part.replicates for part in parts.values()], ignore_index=True)
    else:
        comparisons = _stacked([part.comparisons for part in parts.values()])
    return Shown(
        lead.run.folder,
        summary,
        replicates,
        _problems(part_with, manifest),
        manifest,
        _comparisons=comparisons,
        origins={source.name: list(labels.values()) for source, labels in labels_in.items()},
        backgrounds=_backgrounds(chosen, outline.horizons[0]),
    )


def _backgrounds(chosen: dict[Result, Entry], horizon: float) -> dict[str, Background]:
    found: dict[str, Background] = {}
    for (label, _), entry in chosen.items():
        timing = entry.source.timings[entry.stored_label]
        result = entry.source.data, entry.slot, entry.definition, horizon
        found.setdefault(label, Background(entry.definition, timing, entry.source.run.manifest, result))
    return found


def _stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """An empty table has no say in the types of the columns."""
    filled = [table for table in tables if len(table)]
    return pd.concat(filled, ignore_index=True) if filled else tables[0]


def _only(part: Run, results: list[Result]) -> Run:
    if len(results) == len(part.summary):
        return part

    def kept(table: pd.DataFrame) -> pd.DataFrame:
        return table[pd.MultiIndex.from_frame(table[["method", "estimand"]]).isin(results)]

    replicates = None if part.replicates is None else kept(part.replicates)
    return replace(part, summary=kept(part.summary), replicates=replicates)


def _manifest(outline: Manifest, chosen: dict[Result, Entry], parts: dict[Source, Run]) -> Manifest:
    """With the methods, estimands and truths of all the parts."""
    methods: dict[str, dict[str, Any]] = {}
    for (label, _), entry in chosen.items():
        methods.setdefault(label, entry.description)
        if entry.description.get("time_lost"):
            methods[label] = methods[label] | {"time_lost": True}
    truths: dict[Target, Truth] = {}
    true_values: dict[str, float] = {}
    # Summaries may rest on an earlier truth, so those of runs with replicates come last.
    for part in sorted(parts.values(), key=lambda part: part.replicates is not None):
        for label in part.manifest.labels:
            for lost in (False, True):
                target = part.manifest.target(label, outline.horizons[0], lost)
                if target in part.manifest.truths:
                    truth = part.manifest.truths[target]
                    truths[target] = _updated(target, truths.get(target, truth), truth)
        true_values = updated_values(true_values, part)
    ratios = any(part.manifest.ratios for part in parts.values())
    return replace(
        outline,
        methods=methods,
        reference=outline.reference if outline.reference in methods else None,
        ratios=ratios,
        time_lost=any(method.get("time_lost") for method in methods.values()),
        truths=_with_ratios(truths, outline, ratios),
        true_values=true_values,
        returned=_returned(parts, outline.horizons[0]),
    )


def _returned(parts: dict[Source, Run], horizon: float) -> dict[tuple[str, float], GivenByName]:
    """What each method gave by name, in any of the runs that supply it."""
    found: dict[tuple[str, float], GivenByName] = {}
    for part in parts.values():
        for label in part.manifest.labels:
            given = part.manifest.returned.get((label, horizon), GivenByName())
            so_far = found.get((label, horizon), given)
            names = tuple(dict.fromkeys(so_far.names + given.names))
            found[label, horizon] = GivenByName(names, so_far.has_risks or given.has_risks)
    return {fit: given for fit, given in found.items() if given.names}


def _problems(part_with: dict[Result, Run], manifest: Manifest) -> pd.DataFrame:
    """Each method's come from the run that supplies its first estimand."""
    tables = []
    for label in manifest.labels:
        problems = next(part for (method, _), part in part_with.items() if method == label).problems
        tables.append(problems[problems["method"] == label])
    return _stacked(tables)


def _ratio(result: Result, part_with: dict[Result, Run], manifest: Manifest) -> dict[str, float]:
    """A result's RMSE ratio, over the replicates that it shares with the reference, in whichever run."""
    label, estimand = result
    reference = manifest.reference or ""
    if (reference, estimand) not in part_with or not measures.comparable(manifest, label, reference):
        return measures.UNPAIRED
    part = part_with[result]
    reference_part = part_with[reference, estimand]
    if _rows_of(part.summary, label, estimand)["truth"].isna().all():
        return measures.UNPAIRED
    if part is reference_part and part.manifest.reference == reference:
        return _rows_of(part.summary, label, estimand)[_RATIO].iloc[0].to_dict()
    if part.replicates is not None and reference_part.replicates is not None:
        return _paired(
            _rows_of(part.replicates, *result), _rows_of(reference_part.replicates, reference, estimand)
        )
    if label == reference:
        paired = _rows_of(part.summary, label, estimand)["replicates"].iloc[0]
        return {"rmse_ratio": 1.0, "rmse_ratio_mcse": 0.0, "paired": paired} if paired else measures.UNPAIRED
    if part is reference_part:
        stored = _rows_of(part.comparisons[part.comparisons["versus"] == reference], label, estimand)
        if len(stored):
            return stored[_RATIO].iloc[0].to_dict()
    return measures.UNPAIRED


def _rows_of(table: pd.DataFrame, label: str, estimand: str) -> pd.DataFrame:
    return table[(table["method"] == label) & (table["estimand"] == estimand)]


def _paired(rows: pd.DataFrame, reference_rows: pd.DataFrame) -> dict[str, float]:
    both = rows.merge(reference_rows, on="replicate", suffixes=("", "_reference"))
    if not np.allclose(both["censored"], both["censored_reference"]):  # formats 1 and 2 have no checksum
        return measures.UNPAIRED
    errors = both["estimate"] - both["truth"]
    reference_errors = both["estimate_reference"] - both["truth_reference"]
    return measures.against_reference(errors.to_numpy(), reference_errors.to_numpy())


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
