"""Measure the tables of docs/performance.md. It needs Linux or macOS, and an idle machine.

python scripts/benchmark.py [SECTION ...] [--update]    (--update also writes the tables into that page)
python scripts/benchmark.py against CHECKOUT_OR_COMMIT
"""

import os
import pty
import re
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import termios
import time
import tracemalloc
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from estimators import EstimationWarning, estimate
from estimators.backends import backend_class
from estimators.formatting.text import to_markdown
from estimators.specifications.registry import REGISTRY
from simstudy import simulate
from simstudy.config.planning import plan
from simstudy.run.dispatch import Workers
from simstudy.run.replicate import run_replicate

ROOT = Path(__file__).resolve().parent.parent
PAGE = ROOT / "docs" / "performance.md"
RELEASE = "8e8edce"  # the commit whose speed is to be kept
SCENARIO = "setting1_40pct"
TURNS = 5  # of each version, in a comparison with another
NAMES = [f"x{k}" for k in range(10)]
PARTS = {
    "Propensity models": ("propensity_model", "propensity_weights"),
    "Cox models": ("cox_model", "checked_cox_model", "hazards"),
    "Kaplan–Meier and censoring weights": (
        *("kaplan_meier", "tally", "uncensored", "censoring_hazard", "censoring_weights", "case_weights"),
    ),
    "Logistic models": ("logistic_model",),
    "Naive, IPW and CIPW": ("naive", "ipw", "cipw"),
    "Pseudo-IPW": ("pseudo_ipw", "leave_one_out"),
    "CIPW-ZS": ("cipw_zs", "weighted_sums"),
    "CAIPW-ZS": ("caipw_zs", "at_own_censoring"),
    "CAIPW-Wang and CIPWR": ("caipw_wang", "cipwr", "logistic_predictions"),
    "CIPWR's SE": ("cipwr_influence", "_propensity_scores"),
}


class Table(NamedTuple):
    title: str
    rows: list[Any]
    columns: list[str]

    def markdown(self) -> str:
        return to_markdown(pd.DataFrame(self.rows, columns=self.columns))


def _seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    def once() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(repeats))


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _breakdown(backend: str, replicates: int) -> dict[str, float]:
    """Seconds in one replicate, with each part's own time apart from that of the parts that it calls."""
    by_name: dict[str, float] = defaultdict(float)
    nested = [0.0]

    def timed(models: Any, name: str, work: Callable[[], Any]) -> Any:
        start = time.perf_counter()
        nested.append(0.0)
        value = work()
        elapsed = time.perf_counter() - start
        by_name[name] += elapsed - nested.pop()
        nested[-1] += elapsed
        return value

    study = plan(SCENARIO, backend=backend).study
    timing = type("Timing", (backend_class(backend),), {"compute": timed})
    run_replicate(plan(SCENARIO, backend=backend, bootstrap=2).study, 1)
    total = _seconds(lambda: [run_replicate(study, k + 1, timing) for k in range(replicates)])
    parts = {part: sum(by_name[name] for name in names) for part, names in PARTS.items()}
    parts |= {"Data, resampling and the rest": total - sum(parts.values()), "Whole replicate": total}
    return {part: seconds / replicates for part, seconds in parts.items()}


def backends() -> Iterator[Table]:
    with threadpool_limits(1):
        fast = _breakdown("fast", 50)
        reference = _breakdown("reference", 1)
    for parts in (fast, reference):
        parts["Whole replicate without the Cox models"] = parts["Whole replicate"] - parts["Cox models"]
    rows = [
        (p, f"{1e3 * fast[p]:.1f}", f"{1e3 * reference[p]:.0f}", f"{reference[p] / fast[p]:.0f}")
        for p in fast
    ]
    yield Table(
        f"One replicate of {SCENARIO}, on one core", rows, ["Part", "Fast (ms)", "Reference (ms)", "Ratio"]
    )


def _first_replicate(n_jobs: int) -> float:
    """Read the command's progress bar until it shows a replicate."""
    command = [sys.executable, "-m", "simstudy", f"scenario={SCENARIO}", f"n_jobs={n_jobs}"]
    reader, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    start = time.perf_counter()
    shown = b""
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, cwd=folder, stderr=terminal) as study,
    ):
        os.close(terminal)
        while not re.search(rb"\| [1-9]\d*/2000", shown):
            shown += os.read(reader, 1000)
        seconds = time.perf_counter() - start
        study.terminate()
    os.close(reader)
    return seconds


def workers() -> Iterator[Table]:
    _first_replicate(1)  # which compiles
    waits = {count: statistics.median(_first_replicate(count) for _ in range(3)) for count in (1, 2)}
    study = plan(SCENARIO).study
    tasks = [(number, study.fits) for number in range(1, 101)]
    rounds = defaultdict(list)
    for count in (1, 2) * 3:
        list(Workers(count).compute(study, tasks[:4]))  # which starts the workers
        rounds[count].append(len(tasks) / _seconds(partial(list, Workers(count).compute(study, tasks))))
    rates = {count: statistics.median(found) for count, found in rounds.items()}
    rows = [
        (count, f"{rate:.1f}", f"{rate / rates[1]:.2f}", f"{waits[count]:.1f}")
        for count, rate in rates.items()
    ]
    columns = ["Workers", "Replicates a second", "Ratio", "Seconds to the first replicate"]
    yield Table(f"{SCENARIO}, median of three rounds", rows, columns)


def _analysis(n: int, method: str) -> Callable[[], Any]:
    warnings.simplefilter("ignore", EstimationWarning)
    data = plan(SCENARIO, n=n).study.data_set(1).data.sample(frac=1, random_state=0)
    columns: dict[str, Any] = {"time": "time", "event": "event", "treatment": "arm"}
    columns |= {"propensity": "X1 + X2 + X4", "censoring": "X1 + X2 + X5", "outcome": "X1 + X2 + X3"}
    return partial(estimate, data, **columns, horizon=130, method=method, bootstrap=0)


def _with_competing(n: int, method: str) -> tuple[int, str, float, float]:
    """Seconds and the process's peak, on the data of tests/data/competing.csv or on a larger draw like it."""
    warnings.simplefilter("ignore", EstimationWarning)
    data = pd.read_csv(ROOT / "tests" / "data" / "competing.csv").rename(columns={"status": "event"})
    columns: dict[str, Any] = {
        "time": "time",
        "event": "event",
        "treatment": "arm",
        "competing": 2,
        "horizon": 1,
    }
    columns |= {"propensity": "x1 + x2 + x4", "censoring": "x1 + x2 + x5", "outcome": "x1 + x2 + x3"}
    work: Any = partial(estimate, **columns, method=method, se="analytic")
    work(data)  # which loads the code
    work(data)  # and the kernels, which a process's first analysis may do without
    if n != len(data):
        data = simulate("competing_risks", n=n).rename(columns=str.lower)
    return n, method, _seconds(partial(work, data), 101 if n < 10_000 else 1), _peak_megabytes()


def one_cohort() -> Iterator[Table]:
    sizes, methods = zip(*product((1500, 100_000, 1_000_000), ("cipwr", "aipw")), strict=True)
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        found = list(pool.map(_with_competing, sizes, methods))
    rows = []
    for (n, _, cipwr, cipwr_peak), (_, _, aipw, aipw_peak) in zip(found[::2], found[1::2], strict=True):
        peak = max(cipwr_peak, aipw_peak)
        rows.append((f"{n:,}", f"{cipwr:.3g}", f"{aipw:.3g}", f"{aipw / cipwr:.2f}", f"{peak:.0f}"))
    columns = ["Rows", "CIPWR (s)", "AIPW (s)", "Ratio", "Peak memory (MB)"]
    yield Table("estimate with a competing event and the analytic SE", rows, columns)


def _cohort(n: int, covariates: int = len(NAMES)) -> pd.DataFrame:
    """Three arms, with no tied times."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, covariates)).round(5)).add_prefix("x")
    event_time = rng.exponential(np.exp(-0.3 * data["x0"]))
    leaves = rng.exponential(2 * np.exp(0.3 * data["x1"]))
    return data.assign(
        arm=rng.choice(list("ABC"), n), time=np.minimum(event_time, leaves), event=event_time < leaves
    )


def _python(*arguments: str, cwd: Path | str, **environment: str) -> Callable[[], Any]:
    line = [sys.executable, *arguments]

    def run() -> str:
        done = subprocess.run(line, cwd=cwd, env=os.environ | environment, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{' '.join(line)} failed:\n{done.stderr}")
        return done.stdout

    return run


def _commands(n: int, repeats: int, *flags: str, new: bool = False) -> list[float]:
    """Seconds of each `python -m estimators`. If `new`, nothing has been compiled before the first."""
    with tempfile.TemporaryDirectory() as folder:
        _cohort(n).to_csv(Path(folder, "cohort.csv"), index=False)
        columns = [
            "--time",
            "time",
            "--event",
            "event",
            "--treatment",
            "arm",
            "--horizon",
            "1",
            "--covariates",
        ]
        cache = {"NUMBA_CACHE_DIR": str(Path(folder, "cache"))} if new else {}
        work = _python("-m", "estimators", "cohort.csv", *columns, *NAMES, *flags, cwd=folder, **cache)
        return [_seconds(work) for _ in range(repeats)]


def command() -> Iterator[Table]:
    _commands(40_000, 1)  # which compiles
    seconds = {n: _commands(n, 1)[0] for n in (40_000, 400_000, 1_000_000)}
    rows = [(f"{n:,}", f"{taken:.1f}", f"{1e6 * taken / n:.0f}") for n, taken in seconds.items()]
    yield Table("python -m estimators on ten covariates", rows, ["Rows", "Seconds", "µs a row"])


def first() -> Iterator[Table]:
    rows = []
    for method in ("cipwr", "aipw"):
        one, later = _commands(1500, 2, "--method", method, new=True)
        rows.append((method, f"{one:.1f}", f"{later:.1f}", f"{one / later:.2f}"))
    yield Table(
        "The first command after installing, 1500 rows", rows, ["Method", "First (s)", "Later (s)", "Ratio"]
    )


def _clock_and_cpu(work: Callable[[], Any]) -> np.ndarray:
    """The seconds that a command takes, and the CPU-seconds of all its processes."""
    before = os.times()
    work()
    after = os.times()
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    return np.array([after.elapsed - before.elapsed, cpu])


def _ratios(title: str, heading: str, seconds: dict[str, np.ndarray], base: str) -> Table:
    rows = []
    for name, (clock, cpu) in seconds.items():
        ratios = seconds[name] / seconds[base]
        rows.append((name, f"{clock:.1f}", f"{ratios[0]:.2f}", f"{cpu:.1f}", f"{ratios[1]:.2f}"))
    return Table(title, rows, [heading, "Seconds", "Ratio", "CPU-seconds", "CPU ratio"])


def first_study() -> Iterator[Table]:
    """The README's study on two workers, with an empty cache of kernels and then with a full one."""
    study = ("-m", "simstudy", f"scenario={SCENARIO}", "replicates=200", "n_jobs=2")
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        for name in ("First", "Later"):
            work = _python(*study, f"output_dir={name}", cwd=folder, NUMBA_CACHE_DIR=f"{folder}/cache")
            seconds[name] = _clock_and_cpu(work)
    yield _ratios(f"200 replicates of {SCENARIO} on two workers", "Study", seconds, "Later")


def report() -> Iterator[Table]:
    cells = ("n=300,600", "+scenario.targets.censored=0.2,0.4", "replicates=20", "bootstrap=20")
    rounds = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        _python("-m", "simstudy", "-m", f"scenario={SCENARIO}", *cells, "output_dir=runs", cwd=folder)()
        for k, figures in enumerate(("all", "main", "none") * 3):
            command = ("-m", "simstudy.report", "runs", "--figures", figures, "--output", f"report{k}")
            rounds[figures].append(_clock_and_cpu(_python(*command, cwd=folder)))
    seconds = {figures: np.median(found, axis=0) for figures, found in rounds.items()}
    yield _ratios("The report on four cells, median of three rounds", "Figures", seconds, "all")


def bootstrap() -> Iterator[Table]:
    warnings.simplefilter("ignore", EstimationWarning)
    columns: dict[str, Any] = {"time": "time", "event": "event", "treatment": "arm", "covariates": NAMES}
    work: Any = partial(estimate, **columns, horizon=1, n_jobs=1, progress=False)
    data = _cohort(50_000)
    cases, seconds = [("cipw", False), *product(("aipw", "gformula"), (False, True))], []
    for method, curves in cases:
        work(data[:5000], method=method, curves=curves, bootstrap=2)
        with threadpool_limits(1):
            seconds.append(_seconds(partial(work, data, method=method, curves=curves)))
    rows = [
        (method, "yes" if curves else "no", f"{taken:.1f}", f"{taken / seconds[0]:.1f}")
        for (method, curves), taken in zip(cases, seconds, strict=True)
    ]
    yield Table("200 resamples of 50,000 rows, on one core", rows, ["Method", "Curves", "Seconds", "Ratio"])


def _cpu_seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """On one thread. Unlike the clock's, they hardly depend on what else the machine is doing."""
    found = []
    with threadpool_limits(1):
        for _ in range(repeats):
            start = time.process_time()
            work()
            found.append(time.process_time() - start)
    return statistics.median(found)


def _on_one_core(data: pd.DataFrame, **arguments: Any) -> Callable[[], Any]:
    warnings.simplefilter("ignore", EstimationWarning)
    columns: dict[str, Any] = {"time": "time", "event": "event", "treatment": "arm", "horizon": 1}
    columns["covariates"] = [name for name in data if name.lower().startswith("x")]
    return partial(estimate, data, **columns, **arguments, n_jobs=1, progress=False)


def learners() -> Iterator[Table]:
    both = {"method": ["cipwr", "aipw"], "learners": "default"}
    work = _on_one_core(simulate("nonlinear"), **both)
    work()  # which loads the code
    cases = [(1500, 4, _cpu_seconds(work, 5), _peak_megabytes())]
    for n in (1500, 10_000, 100_000):
        cases.append((n, 30, _cpu_seconds(_on_one_core(_cohort(n, 30), **both)), _peak_megabytes()))
    rows = [(f"{n:,}", covariates, f"{seconds:.1f}", f"{peak:.0f}") for n, covariates, seconds, peak in cases]
    columns = ["Rows", "Covariates", "CPU-seconds", "Peak memory (MB)"]
    yield Table("CIPWR and AIPW with the default learners", rows, columns)


def _with_missing_values(n: int) -> pd.DataFrame:
    """Each of three covariates lacks a fifth of its values."""
    data = _cohort(n, 5)
    rng = np.random.default_rng(1)
    for name in NAMES[:3]:
        data[name] = data[name].mask(rng.random(n) < 0.2)
    return data


def imputation() -> Iterator[Table]:
    plain = _on_one_core(_cohort(1500, 5))
    plain()  # which loads the code
    plain()  # and the kernels, which a process's first analysis may do without
    one = _cpu_seconds(plain, 21)
    twenty = _cpu_seconds(_on_one_core(_with_missing_values(1500), missing="impute"), 3)
    row = (f"{one:.3f}", f"{twenty:.2f}", f"{twenty / one:.0f}")
    yield Table(
        "CIPWR on 1500 rows, in CPU-seconds", [row], ["Complete data (s)", "20 imputations (s)", "Ratio"]
    )
    peaks = {}
    for count in (5, 40):
        work = _on_one_core(_with_missing_values(10_000), missing="impute", imputations=count)
        tracemalloc.start()
        work()
        peaks[count] = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
    rows = [(count, f"{peak:.1f}", f"{peak / peaks[5]:.2f}") for count, peak in peaks.items()]
    yield Table("CIPWR's peak memory on 10,000 rows", rows, ["Imputations", "MB allocated", "Ratio"])


PLAIN_CALL = """
import sys, timeit, warnings, pandas, estimators
warnings.simplefilter("ignore")
data = pandas.read_csv(sys.argv[1])
work = lambda: estimators.estimate(
    data, time="time", event="event", treatment="arm", horizon=1, covariates=list(data)[:5], backend="fast"
)
print(min(timeit.repeat(work, number=1, repeat=15)))
"""


def _checkout(name: str, folder: str) -> Path:
    """The folder of that name, or else that commit of this repository, unpacked."""
    if Path(name).is_dir():
        return Path(name).resolve()
    archive = f"{folder}/commit.zip"
    subprocess.run(["git", "archive", "--output", archive, name], cwd=ROOT, check=True)
    shutil.unpack_archive(archive, f"{folder}/commit")
    return Path(folder, "commit")


def against(other: str) -> Iterator[Table]:
    """The same work here and in another checkout or commit. The two alternate, to cancel any drift."""
    study = ("-m", "simstudy", f"scenario={SCENARIO}", "n_jobs=2")
    seconds: dict[str, list[float]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        roots = [ROOT, _checkout(other, folder)]

        def run(root: Path, *arguments: str) -> Callable[[], Any]:
            return _python(*arguments, cwd=root, PYTHONPATH=str(root))

        for k, root in enumerate(roots):
            run(root, *study, "replicates=4", f"output_dir={folder}/compiling{k}")()
        for k, root in enumerate(roots * TURNS):
            clock, cpu = _clock_and_cpu(run(root, *study, "replicates=500", f"output_dir={folder}/timed{k}"))
            seconds[f"500 replicates of {SCENARIO}"].append(clock)
            seconds["The same, in CPU-seconds"].append(cpu)
        for n, root in product((1500, 50_000), roots * TURNS):
            _cohort(n).to_csv(Path(folder, "cohort.csv"), index=False)
            printed = run(root, "-c", PLAIN_CALL, f"{folder}/cohort.csv")()
            seconds[f"CIPWR on {n:,} rows"].append(float(printed))
    rows = []
    for what, turns in seconds.items():
        here = statistics.median(turns[::2])
        there = statistics.median(turns[1::2])
        rows.append((what, f"{here:.3g}", f"{there:.3g}", f"{here / there:.2f}"))
    yield Table(f"Here and in {other}", rows, ["Work", "This version (s)", "Other version (s)", "Ratio"])


def scaling() -> Iterator[Table]:
    sizes = (1500, 15_000, 150_000)
    rows = []
    for method in REGISTRY:
        analyses = [_analysis(n, method) for n in sizes]
        timings = [f"{1e3 * _seconds(work, 5):.0f}" for work in analyses]
        tracemalloc.start()
        analyses[-1]()
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        rows.append((method, *timings, f"{peak:.0f}"))
    columns = ["Method", *(f"{n:,} rows (ms)" for n in sizes), "MB allocated"]
    yield Table("estimate without a bootstrap; the memory is the peak at the largest size", rows, columns)


SECTIONS: dict[str, Callable[[], Iterator[Table]]] = {
    "first_study": first_study,
    "workers": workers,
    "report": report,
    "release": partial(against, RELEASE),
    "backends": backends,
    "first": first,
    "command": command,
    "scaling": scaling,
    "estimate": one_cohort,
    "bootstrap": bootstrap,
    "learners": learners,
    "imputation": imputation,
}


def with_table(page: str, table: Table) -> str:
    """The page, with this table in place of the one that has the same column headings."""
    markdown = table.markdown()
    headings = markdown.partition("\n")[0]
    updated, count = re.subn(rf"(?m)^{re.escape(headings)}\n(\|.*\n)+", lambda _: markdown, page)
    if count != 1:
        raise ValueError(f"{PAGE.name} has {count} tables with the headings {headings}")
    return updated


def _show(tables: Iterator[Table], update: bool = False) -> None:
    for table in tables:
        print(f"{table.title}\n\n{table.markdown()}", flush=True)
        if update:
            PAGE.write_text(with_table(PAGE.read_text("utf-8"), table), "utf-8")


def main(arguments: list[str]) -> None:
    if len(arguments) == 2 and arguments[0] == "against":
        _show(against(arguments[1]))
        return
    flags = [word for word in arguments if word == "--update"]
    sections = [word for word in arguments if word not in flags] or list(SECTIONS)
    if set(sections) - SECTIONS.keys():
        sys.exit(f"{__doc__}\nThe sections are {', '.join(SECTIONS)}.")
    if len(sections) == 1:
        _show(SECTIONS[sections[0]](), update=bool(flags))
        return
    # Each section has its own process, so that none inherits another's peak memory or workers.
    failed = [name for name in sections if subprocess.call([sys.executable, __file__, name, *flags])]
    if failed:
        sys.exit(f"These sections failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main(sys.argv[1:])
