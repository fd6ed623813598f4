"""What a report shows: each run a horizon at a time, and by default only the latest version of any code."""

from collections.abc import Sequence

from estimators.errors import listing
from simstudy.store.factors import read_config, settings
from simstudy.store.history import read_history
from simstudy.store.runs import Run
from simstudy.store.versions import Versions
from simstudy.terminal import whom


def by_horizon(run: Run, labels: dict[str, str] | None = None) -> list[Run]:
    """Where populations differ, each label says its own, so that every table and figure does."""
    manifest = run.manifest
    labels = labels or {label: label for label in manifest.labels}
    if manifest.has_populations:
        labels = {
            old: new if (own := whom(manifest, old)) in new else f"{new} [{own}]"
            for old, new in labels.items()
        }
    return [run.part(horizon, labels) for horizon in manifest.horizons]


def select(runs: Sequence[Run], versions: Sequence[Versions], every: bool) -> tuple[list[Run], list[str]]:
    """The parts to show, and what to say of the others. With `every`, labels tell the versions apart."""
    shown: dict[object, Run] = {}
    left_out: dict[str, dict[object, str]] = {}
    repeated = set()
    order = sorted(range(len(runs)), key=lambda k: (not runs[k].partial, read_history(runs[k].folder).used))
    for run, own in ((runs[k], versions[k]) for k in order):
        manifest, name, labels = run.manifest, run.folder.resolve().name, {}
        key = tuple(sorted(settings(read_config(run.folder), manifest).items()))
        for label, version in own.methods.items():
            parts = {
                f"the design {manifest.design['kind']}": own.design,
                manifest.methods[label]["estimator"]: version,
            }
            old = next(
                (
                    f"version {v.number} of {what} (the latest is {v.latest})"
                    for what, v in parts.items()
                    if v.outdated
                ),
                None,
            )
            marks = [
                f"{word} {v.number}"
                for word, v in (("version", version), ("design version", own.design))
                if v.total > 1
            ]
            if old and not every:
                left_out.setdefault(old, {})[key, label] = name
            else:
                labels[label] = f"{label} ({', '.join(marks)})" if every and marks else label
        for part in by_horizon(run, labels) if labels else ():
            place = key, *part.manifest.horizons, *(labels.values() if every else ())
            if place not in shown or len(labels) >= len(shown[place].manifest.labels):
                shown[place], part = part, shown.get(place, part)
            if part is not shown[place] and len(part.manifest.labels) == len(manifest.labels):
                repeated.add(part.folder.resolve().name)
    notes = [_left_out(what, places, runs, versions) for what, places in left_out.items()]
    if repeated:
        notes.append(
            f"Another run has the same settings and code as {listing(sorted(repeated), 4)}, and is shown in "
            "its place."
        )
    return list(shown.values()), notes


def _left_out(what: str, places: dict[object, str], runs: Sequence[Run], versions: Sequence[Versions]) -> str:
    current = {
        (tuple(sorted(settings(read_config(run.folder), run.manifest).items())), label)
        for run, own in zip(runs, versions, strict=True)
        for label, version in own.methods.items()
        if not (version.outdated or own.design.outdated)
    }
    text = f"Left out: {what}, in {listing(sorted(set(places.values())), 4)}."
    if gaps := sorted({name for place, name in places.items() if place not in current}):
        text += f" The latest version has not run with the settings of {listing(gaps, 4)}, "
        text += "so the cells have different versions, and these are left empty."
    return f"{text} --all-versions shows every version."
