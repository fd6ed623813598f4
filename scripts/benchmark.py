"""Time the back ends, the workers, start-up and `estimate`, all in one run. It needs Linux or macOS.

python scripts/benchmark.py [backends] [workers] [startup] [estimate] [scaling] [command] [first] [bootstrap]
python scripts/benchmark.py [learners] [imputation]
# A study, a report and two analyses, here and in another checkout.
python scripts/benchmark.py against CHECKOUT
"""

import os
import pty
import re
import resource
import statistics
import subprocess
import sys
import tempfile
import termios
import time
import tracemalloc
import warnings
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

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
SCENARIO = "setting1_40pct"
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


def _show(title: str, rows: list[Any], columns: list[str]) -> None:
    print(f"{title}\n\n{to_markdown(pd.DataFrame(rows, columns=columns))}", flush=True)


def _seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    def once() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(repeats))


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _breakdown(backend: str, replicates: int) -> dict[str, float]:
    """Seconds in one replicate, with each piece's own time apart from that of the pieces it calls."""
    by_piece: dict[str, float] = defaultdict(float)
    nested = [0.0]

    def timed(models: Any, name: str, work: Callable[[], Any]) -> Any:
        start = time.perf_counter()
        nested.append(0.0)
        value = work()
        elapsed = time.perf_counter() - start
        by_piece[name] += elapsed - nested.pop()
        nested[-1] += elapsed
        return value

    study = plan(SCENARIO, backend=backend).study
    timing = type("Timing", (backend_class(backend),), {"compute": timed})
    run_replicate(plan(SCENARIO, backend=backend, bootstrap=2).study, 1)
    total = _seconds(lambda: [run_replicate(study, k + 1, timing) for k in range(replicates)])
    parts = {part: sum(by_piece[name] for name in names) for part, names in PARTS.items()}
    parts |= {"Data, resampling and the rest": total - sum(parts.values()), "Whole replicate": total}
    return {part: seconds / replicates for part, seconds in parts.items()}


def backends() -> None:
    with threadpool_limits(1):
        fast = _breakdown("fast", 50)
        reference = _breakdown("reference", 1)
    for parts in (fast, reference):
        parts["Whole replicate without the Cox models"] = parts["Whole replicate"] - parts["Cox models"]
    rows = [
        (p, f"{1e3 * fast[p]:.1f}", f"{1e3 * reference[p]:.0f}", f"{reference[p] / fast[p]:.0f}")
        for p in fast
    ]
    _show(f"One replicate of {SCENARIO}, on one core", rows, ["Part", "Fast (ms)", "Reference (ms)", "Ratio"])
    print(f"Fast: {1e3 * fast['Whole replicate'] / 201:.2f} ms for each of the 201 refits.\n")


def workers() -> None:
    study, rates = plan(SCENARIO).study, defaultdict(list)
    for count in (1, 2) * 3:
        tasks = [(number, study.fits) for number in range(1, 101)]
        list(Workers(count).compute(study, tasks[:4]))
        rates[count].append(100 / _seconds(partial(list, Workers(count).compute(study, tasks))))
    one, two = (statistics.median(rates[count]) for count in (1, 2))
    rows = [(1, f"{one:.2f}", "1.00"), (2, f"{two:.2f}", f"{two / one:.2f}")]
    _show("Warm workers, median of three rounds", rows, ["Workers", "Replicates a second", "Ratio"])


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


def startup() -> None:
    _first_replicate(1)  # which compiles
    rows = [(k, f"{statistics.median(_first_replicate(k) for _ in range(5)):.2f}") for k in (1, 2)]
    _show(
        "From the command to its first finished replicate, warm; median of five", rows, ["Workers", "Seconds"]
    )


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
    work(data)
    if n != len(data):
        data = simulate("competing_risks", n=n).rename(columns=str.lower)
    return n, method, _seconds(partial(work, data), 101 if n < 10_000 else 1), _peak_megabytes()


def one_cohort() -> None:
    sizes, methods = zip(*product((1500, 100_000, 1_000_000), ("cipwr", "aipw")), strict=True)
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        found = list(pool.map(_with_competing, sizes, methods))
    rows = [
        (n, m, f"{s:.3g}", f"{s / found[k - k % 2][2]:.2f}", f"{peak:.0f}")
        for k, (n, m, s, peak) in enumerate(found)
    ]
    columns = ["n", "Method", "Seconds", "Over CIPWR", "Peak of the process (MB)"]
    _show("estimate with a competing event and the analytic SE, warm", rows, columns)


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
    return partial(
        subprocess.run, line, cwd=cwd, env=os.environ | environment, check=True, capture_output=True
    )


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


def command() -> None:
    _commands(40_000, 1)  # which compiles
    seconds = {n: _commands(n, 1)[0] for n in (40_000, 400_000, 1_000_000)}
    rows = [(n, f"{taken:.1f}", f"{1e6 * taken / n:.0f}") for n, taken in seconds.items()]
    _show("python -m estimators with its defaults, on ten covariates", rows, ["Rows", "Seconds", "µs a row"])


def first() -> None:
    rows = []
    for method in ("cipwr", "aipw"):
        one, later = _commands(1500, 2, "--method", method, new=True)
        rows.append((method, f"{one:.1f}", f"{later:.1f}", f"{one / later:.2f}"))
    _show(
        "The first command after installing, 1500 rows", rows, ["Method", "First (s)", "Later (s)", "Ratio"]
    )


def bootstrap() -> None:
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
        (*case, f"{taken:.1f}", f"{taken / seconds[0]:.1f}")
        for case, taken in zip(cases, seconds, strict=True)
    ]
    _show("200 resamples of 50,000 rows, on one core", rows, ["Method", "Curves", "Seconds", "Over CIPW"])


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


def learners() -> None:
    both = {"method": ["cipwr", "aipw"], "learners": "default"}
    work = _on_one_core(simulate("nonlinear"), **both)
    work()  # which loads the code
    rows = []
    cases = [(1500, 4, _cpu_seconds(work, 5))]
    for n in (1500, 10_000, 100_000):
        cases.append((n, 30, _cpu_seconds(_on_one_core(_cohort(n, 30), **both))))
    for n, covariates, seconds in cases:
        rows.append((n, covariates, f"{seconds:.2f}", f"{1e3 * seconds / n:.2f}"))
    _show("CIPWR and AIPW with the default learners", rows, ["n", "Covariates", "CPU-seconds", "ms a row"])
    print(f"Peak of the process: {_peak_megabytes():.0f} MB\n")


def _with_gaps(n: int) -> pd.DataFrame:
    """Each of three covariates lacks a fifth of its values."""
    data = _cohort(n, 5)
    rng = np.random.default_rng(1)
    for name in NAMES[:3]:
        data[name] = data[name].mask(rng.random(n) < 0.2)
    return data


def imputation() -> None:
    plain = _on_one_core(_cohort(1500, 5))
    plain()  # which loads the code
    plain()  # and the kernels, which a process's first analysis may do without
    one = _cpu_seconds(plain, 21)
    twenty = _cpu_seconds(_on_one_core(_with_gaps(1500), missing="impute"), 3)
    row = (f"{one:.3f}", f"{twenty:.2f}", f"{twenty / one:.0f}")
    _show("CIPWR on 1500 rows, in CPU-seconds", [row], ["Complete data", "20 imputations", "Ratio"])
    peaks = {}
    for tables in (5, 40):
        work = _on_one_core(_with_gaps(10_000), missing="impute", imputations=tables)
        tracemalloc.start()
        work()
        peaks[tables] = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
    rows = [(tables, f"{peak:.1f}", f"{peak / peaks[5]:.2f}") for tables, peak in peaks.items()]
    _show("The peak that CIPWR allocates on 10,000 rows", rows, ["Imputations", "MB", "Ratio"])


PLAIN_CALL = """
import sys, timeit, warnings, pandas, estimators
warnings.simplefilter("ignore")
data = pandas.read_csv(sys.argv[1])
work = lambda: estimators.estimate(
    data, time="time", event="event", treatment="arm", horizon=1, covariates=list(data)[:5], backend="fast"
)
print(min(timeit.repeat(work, number=1, repeat=15)))
"""


def against(checkout: str) -> None:
    """The same work in this checkout and in another, in turns."""
    seconds: dict[str, list[float]] = defaultdict(list)
    for root in (ROOT, Path(checkout).resolve()):
        with tempfile.TemporaryDirectory() as folder:
            study = ("-m", "simstudy", "-m", f"scenario={SCENARIO}")
            four = f"{folder}/four"
            small = ("n=300,600", "+scenario.targets.censored=0.2,0.4", "replicates=20", "bootstrap=20")
            _python(*study, *small, f"output_dir={four}", cwd=root)()  # which also compiles
            whole = _python(*study, "replicates=1000", f"output_dir={folder}/whole", cwd=root)
            seconds[f"1000 replicates of {SCENARIO}"].append(_seconds(whole))
            seconds["The report on four runs"].append(
                _seconds(_python("-m", "simstudy.report", four, cwd=root))
            )
            for n in (1500, 50_000):
                _cohort(n).to_csv(Path(folder, "cohort.csv"), index=False)
                done = _python("-c", PLAIN_CALL, f"{folder}/cohort.csv", cwd=root)()
                seconds[f"A warm CIPWR call on {n} rows"].append(float(done.stdout))
    rows = [(what, f"{a:.3g}", f"{b:.3g}", f"{a / b:.2f}") for what, (a, b) in seconds.items()]
    _show(f"Here and in {checkout}", rows, ["Work", "Here (s)", "There (s)", "Ratio"])


def scaling() -> None:
    rows = []
    for method in REGISTRY:
        seconds, peaks = [], []
        for n in (1500, 15_000, 150_000):
            work = _analysis(n, method)
            seconds.append(_seconds(work, 5))
            tracemalloc.start()
            work()
            peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
            tracemalloc.stop()
        timings, sizes = [f"{1e3 * value:.0f}" for value in seconds], [f"{value:.1f}" for value in peaks]
        rows.append(
            (method, *timings, f"{seconds[2] / seconds[1]:.1f}", *sizes, f"{peaks[2] / peaks[1]:.1f}")
        )
    columns = [f"{unit} {n}" for unit in ("ms", "MB") for n in ("1500", "15,000", "150,000", "last ratio")]
    _show("estimate without a bootstrap, by n; MB is the peak that it allocates", rows, ["Method", *columns])


SECTIONS = {
    "backends": backends,
    "workers": workers,
    "startup": startup,
    "estimate": one_cohort,
    "scaling": scaling,
    "command": command,
    "first": first,
    "bootstrap": bootstrap,
    "learners": learners,
    "imputation": imputation,
}

if __name__ == "__main__":
    if len(sys.argv) == 3 and sys.argv[1] == "against":
        against(sys.argv[2])
        sys.exit()
    if set(sys.argv[1:]) - SECTIONS.keys():
        sys.exit(__doc__)
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
