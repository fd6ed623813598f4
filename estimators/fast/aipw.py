"""The G-formula and AIPW on the compiled working models: risks, curves and influence functions."""

from collections.abc import Iterator

import numpy as np

from estimators.arrays import Floats, Ints
from estimators.data.time_grids import Grid, resample_grid, time_grid
from estimators.fast import incidence
from estimators.fast.incidence import Baselines
from estimators.fast.lanes import WIDTH
from estimators.fast.models import FastModels
from estimators.models.working_models import TooRough, shared
from estimators.specifications.method import Method
from estimators.specifications.models import Censoring, Cox, ProcessName, Treatment

SINGLE_REACH = 25.0  # of a linear predictor, in a rough resample
_ALL = slice(None)


class _Arm:
    """One arm's models, ready for the kernels. Unless `whole`, only the sums over all steps are right."""

    def __init__(
        self, models: FastModels, arm: int, model: Cox, censoring: Censoring | None, grid: Grid, whole: bool
    ) -> None:
        cohort = models.cohort
        failures = cohort.process("failure")
        slots = failures.slots(arm)
        horizon = max(grid.horizons)
        self.cohort = cohort
        self.rows = cohort.rows(arm)
        self.whole = whole
        self.rough = models.rough
        self.single = models.rough or (models.full is not None and grid.coarse)
        self.last = failures.last[self.rows] - failures.bounds[arm]
        self.edges = np.append(0, failures.times[slots].searchsorted(grid.times, "right") - 1)
        self.fits: list[tuple[Floats, Floats]] = []  # each kind of event's coefficients and columns
        size = self.edges[-1] + 1
        self.lines = lines = Baselines(*np.zeros((4, len(models.counts), size)))
        kinds: tuple[ProcessName, ...] = ("event", "competing") if cohort.has_competing else ("event",)
        for k, name in enumerate(kinds):
            of_kind = model.of(name)
            fit = models.checked_cox_model(of_kind, horizon)
            process = cohort.process(name)
            at_failures = _slots_at_failures(models, name)[slots][:size] - process.bounds[arm]
            cumulative = fit.increments[:, process.slots(arm)].cumsum(axis=1)
            self.fits.append((fit.values[:, arm].copy(), cohort.design(of_kind.terms).under(arm)))
            lines[k][:] = cumulative[:, at_failures]
        if censoring is not None:
            models.censoring_weights(censoring, horizon)  # for its checks
            self.censoring_scores, cumulative, _ = models.censoring_hazard(censoring)
            before_failures = _slots_at_failures(models, censoring.process)[slots][:size]
            lines.censoring[:] = cumulative[:, before_failures]
            jumps = np.diff(lines.event + lines.competing, prepend=0.0)
            lines.moment[:] = (jumps * lines.censoring).cumsum(axis=1)

    def predictors(self, resamples: slice, rows: slice) -> Floats:
        """(2, B, m) linear predictors of the event and of the competing event, which are 0 without one."""
        values, columns = self.fits[0]
        eta = np.empty((2, len(values[resamples]), columns[:, rows].shape[1]))
        for k, (values, columns) in enumerate(self.fits):
            np.matmul(values[resamples], columns[:, rows], out=eta[k])
        eta[len(self.fits) :] = 0.0
        return eta

    def _scores(self, rows: slice) -> Floats:
        """They set the precision of the sums."""
        eta = self.predictors(_ALL, rows)
        if self.single and max(eta.max(), -eta.min()) < SINGLE_REACH:
            return np.exp(eta, dtype=np.float32)
        if self.rough:
            raise TooRough
        return np.exp(np.clip(eta, -300, 300, out=eta))

    def _each(self, scores: Floats, wanted: bool) -> Floats:
        steps = len(self.edges) - 1 if self.whole else 1
        return np.zeros((steps if wanted else 0, scores.shape[2] + WIDTH), scores.dtype)

    def predicted(self, weights: Floats, rows: slice = _ALL, each: bool = False) -> Floats:
        """Σ weights × F by time, (B, T); or each subject's F, (m, T)."""
        weights = np.ascontiguousarray(weights[:, rows])
        scores = self._scores(rows)
        edges = self.edges if self.whole else self._runs()
        out = self._each(scores, each)
        sums = incidence.predicted(scores, weights, self.lines, edges, out)
        return (out[:, :-WIDTH].T if each else sums).cumsum(axis=1)

    def _runs(self) -> Ints:
        """Steps that follow one another with one kind of event act on F exactly as a single step does."""
        has_event = np.diff(self.lines.event[:, self.edges]).any(axis=0)
        has_competing = np.diff(self.lines.competing[:, self.edges]).any(axis=0)
        kinds = np.asarray(has_event + 2 * has_competing)  # 0 for neither, and 3 for both
        ends = self.edges[1:][kinds > 0]
        kinds = kinds[kinds > 0]
        ends_a_run = (kinds[:-1] != kinds[1:]) | (kinds[:-1] == 3)
        return np.r_[0, ends[:-1][ends_a_run], self.edges[-1]]

    def corrections(self, weights: Floats, rows: slice, each: bool = False) -> Floats:
        """The same for C, over `rows` of this arm."""
        cohort = self.cohort
        scores = self._scores(rows)
        scores = np.concatenate(
            [scores, self.censoring_scores[None, :, rows].clip(max=1e30)], dtype=scores.dtype
        )
        out = self._each(scores, each)
        last = self.last[rows.start - self.rows.start : rows.stop - self.rows.start]
        subjects = np.ascontiguousarray(weights[:, rows]), last, cohort.event[rows], cohort.failure[rows]
        sums = incidence.corrections(scores, *subjects, self.lines, self.edges, out)
        return (out[:, :-WIDTH].T if each else sums).cumsum(axis=1)


@shared
def _slots_at_failures(models: FastModels, name: ProcessName) -> Ints:
    """For each failure slot, a process's last slot at or before it; for censoring, strictly before it."""
    if models.full is not None:
        return _slots_at_failures(models.full, name)
    failures = models.cohort.process("failure")
    return models.cohort.process(name).slot(failures.times, failures.bounds, name in ("event", "competing"))


@shared
def _grid(models: FastModels, horizon: float) -> Grid:
    if models.full is None:
        return time_grid(models.cohort, (horizon,))
    return _for_resamples(models.full, _grid(models.full, horizon), False)


@shared
def _for_resamples(full: FastModels, grid: Grid, curves: bool) -> Grid:
    return resample_grid(full.cohort, grid, curves)


@shared
def _baseline_rises(models: FastModels, model: Cox, grid: Grid) -> Floats:
    """(B, T, J) rises of the baseline hazards in each step."""
    process = models.cohort.process("event")
    increments = models.cox_model(model).increments
    rises = []
    for slots in map(process.slots, range(len(models.cohort.arms))):
        ends = process.times[slots].searchsorted(grid.times, "right") - 1
        rises.append(np.diff(increments[:, slots].cumsum(axis=1)[:, ends], prepend=0.0))
    return np.stack(rises, axis=2)


@shared
def _slopes(full: FastModels, model: Cox, over: Treatment, grid: Grid) -> Floats:
    rises = np.diff(_mean_prediction(full, model, over, grid, True)[0], axis=0, prepend=0.0)
    return rises / np.maximum(_baseline_rises(full, model, grid)[0], 1e-300)


def _filled_in(
    models: FastModels, method: Method, coarse: Grid, grid: Grid, curves: Floats, events: Floats | None = None
) -> Floats:
    """Resamples' curves on `grid`, from those on a `coarse` part of it.

    Within a coarse step a curve rises with the resample's own baseline hazard, times the whole sample's
    slope in that hazard. AIPW's also jumps by the (B, n) weights of its `events`.
    """
    cohort = models.cohort
    knots = grid.times.searchsorted(coarse.times)
    assert models.full is not None
    step = np.maximum(coarse.times.searchsorted(grid.times), 1)
    rises = _baseline_rises(models, method.cox("event"), grid)
    slopes = _slopes(models.full, method.cox("event"), method.averaged_over, grid)
    filled = np.empty_like(rises)
    for arm in range(len(cohort.arms)):
        rows = cohort.rows(arm)
        hazard = (rises[:, :, arm] * slopes[:, arm]).cumsum(axis=1)
        jumps = np.zeros_like(hazard)
        if events is not None:
            sums = np.pad((events[:, rows] * cohort.event[rows]).cumsum(axis=1), ((0, 0), (1, 0)))
            jumps = sums[:, cohort.time[rows].searchsorted(grid.times, "right")]
        smooth = curves[:, :, arm] - jumps[:, knots]
        start = hazard[:, knots[step - 1]]
        end = hazard[:, knots[step]]
        share = (hazard - start) / np.maximum(end - start, 1e-300)
        filled[:, :, arm] = jumps + smooth[:, step - 1] + share * (smooth[:, step] - smooth[:, step - 1])
    return filled


@shared
def _arms(models: FastModels, model: Cox, censoring: Censoring | None, grid: Grid, whole: bool) -> list[_Arm]:
    return [_Arm(models, arm, model, censoring, grid, whole) for arm in range(len(models.cohort.arms))]


@shared
def _mean_prediction(models: FastModels, model: Cox, over: Treatment, grid: Grid, whole: bool) -> Floats:
    arms = _arms(models, model, None, grid, whole)
    sums = [arm.predicted(models.averaging(over)) for arm in arms]
    if not whole:
        sums = [by_time[:, -1:] for by_time in sums]
    return np.stack(sums, axis=2) / models.total(over)[:, None]


def _mean_correction(models: FastModels, method: Method, grid: Grid, whole: bool) -> Floats:
    weights = models.propensity_weights(method.treatment)
    arms = _arms(models, method.cox("event"), method.censoring_spec, grid, whole)
    sums = np.stack([arm.corrections(weights, arm.rows) for arm in arms], axis=2)
    return (sums if whole else sums[:, -1:]) / models.arm_sums(weights)[:, None]


def predictions(models: FastModels, b: int, method: Method, horizon: float) -> Floats:
    """(n, J) values of F in resample b."""
    found = []
    for arm in _arms(models, method.cox("event"), None, _grid(models, horizon), False):
        scores = np.exp(np.clip(arm.predictors(slice(b, b + 1), _ALL), -300, 300))
        lines = Baselines(*(line[b : b + 1] for line in arm.lines))
        each = np.zeros((1, models.cohort.n + WIDTH))
        incidence.predicted(scores, np.ones((1, models.cohort.n)), lines, arm._runs(), each)
        found.append(each[0, :-WIDTH])
    return np.column_stack(found)


def gformula(models: FastModels, method: Method, horizon: float) -> Floats:
    grid = _grid(models, horizon)
    means = _mean_prediction(models, method.cox("event"), method.averaged_over, grid, False)
    return means[:, 0].copy()


def gformula_curve(models: FastModels, method: Method, grid: Grid) -> Floats:
    coarse = _for_resamples(models.full, grid, True) if models.full else grid
    curves = _mean_prediction(models, method.cox("event"), method.averaged_over, coarse, True)
    return curves if coarse is grid else _filled_in(models, method, coarse, grid, curves)


def aipw(models: FastModels, method: Method, horizon: float) -> Floats:
    if method.analytic and models.full is None:  # one pass then gives the influence function too
        estimate, _ = _by_subject(models, method, horizon)
        return estimate.copy()
    predicted = gformula(models, method, horizon)
    correction = _mean_correction(models, method, _grid(models, horizon), False)
    return predicted + correction[:, 0]


def aipw_curve(models: FastModels, method: Method, grid: Grid) -> Floats:
    coarse = _for_resamples(models.full, grid, True) if models.full else grid
    corrections = _mean_correction(models, method, coarse, True)
    if coarse is not grid:
        totals = models.arm_sums(models.propensity_weights(method.treatment))[:, models.cohort.arm]
        events = models.case_weights(method.treatment, method.censoring_spec, max(grid.horizons)) / totals
        corrections = _filled_in(models, method, coarse, grid, corrections, events)
    return gformula_curve(models, method, grid) + corrections


def _influence_weights(models: FastModels, method: Method) -> Floats:
    """k a/Ē[k a]. The overlap population is itself estimated, which puts w² in the place of the first a."""
    over = method.averaged_over
    averaging = models.averaging(over)[0]
    if over.population == "ATO":
        return models.cohort.weights * models.untruncated(over) ** 2 / averaging.mean()
    return averaging / averaging.mean()


@shared
def _by_subject(models: FastModels, method: Method, horizon: float) -> tuple[Floats, Floats]:
    """The whole sample's estimate and its influence function, from one pass over the subjects."""
    f = predictions(models, 0, method, horizon)
    weights = models.propensity_weights(method.treatment)
    estimate = np.average(f, axis=0, weights=models.averaging(method.averaged_over)[0])
    psi = (f - estimate) * _influence_weights(models, method)[:, None]
    arms = _arms(models, method.cox("event"), method.censoring_spec, _grid(models, horizon), False)
    for j, arm in enumerate(arms):
        c = arm.corrections(weights, arm.rows, each=True)[:, 0]
        share = weights[0, arm.rows] / weights[0, arm.rows].sum()
        mean_c = share @ c
        estimate[j] += mean_c
        psi[arm.rows, j] += len(psi) * share * (c - mean_c)
    return estimate, psi


def aipw_influence(models: FastModels, method: Method, horizon: float) -> Floats:
    """ψ = F − Ē[F] + w (C − C̄)/Ē[w], which takes the working models as known."""
    return _by_subject(models, method, horizon)[1]


def aipw_curve_influence(models: FastModels, method: Method, grid: Grid, block: int) -> Iterator[Floats]:
    arms = _arms(models, method.cox("event"), method.censoring_spec, grid, True)
    weights = models.propensity_weights(method.treatment)
    mean_f = gformula_curve(models, method, grid)[0]
    mean_c = _mean_correction(models, method, grid, True)[0]
    shares = _influence_weights(models, method)
    for j, received in enumerate(arms):
        scale = models.cohort.n / weights[0, received.rows].sum()
        for start in range(received.rows.start, received.rows.stop, block):
            rows = slice(start, min(start + block, received.rows.stop))
            f = np.stack([arm.predicted(models.counts, rows, each=True) for arm in arms], axis=2)
            c = received.corrections(weights, rows, each=True)
            psi = (f - mean_f) * shares[rows, None, None]
            psi[:, :, j] += scale * weights[0, rows, None] * (c - mean_c[:, j])
            yield psi
