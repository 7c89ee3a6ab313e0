"""`update`: learn from new records, beside generated ones that stand in for the old.

The old records are gone, so the model itself stands in for them. It answers a generated experiment
like theirs, and is then fitted to those answers and the new records together.
"""

import dataclasses
import functools
import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from lpvjax.analysis.response import frozen_poles
from lpvjax.analysis.runs import Run, examine_runs, run
from lpvjax.analysis.verdict import check_band
from lpvjax.core import progress as bar
from lpvjax.core.annotations import Loss
from lpvjax.core.checks import check_choice, is_tracing
from lpvjax.core.errors import DataError, FitError, warn
from lpvjax.core.threads import single_threaded_blas
from lpvjax.data.coverage import Coverage, ErrorLevel
from lpvjax.data.record import Data
from lpvjax.data.scores import Scores, score
from lpvjax.estimation.pem.objective import Prior
from lpvjax.estimation.pem.reliability import poor_fits, with_provenance
from lpvjax.estimation.selection.options import LOW_ORDERS
from lpvjax.estimation.selection.table import EFFECTIVE_SAMPLES
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.fits import Fit, descend_from
from lpvjax.estimation.state_space.noise import plants, with_noise_model
from lpvjax.estimation.state_space.penalties import barrier_cost
from lpvjax.estimation.state_space.problem import PULL, Problem
from lpvjax.estimation.state_space.refits import fold_models
from lpvjax.estimation.state_space.structure import Rules, Structure, as_structure, structure_of
from lpvjax.models.forecast import Forecasts
from lpvjax.models.lpvss import LPVSS, check_state_space, matrices
from lpvjax.models.stateful import Reliability, Restraint
from lpvjax.records.experiment import Experiment, record_doubts

_LONGEST = 2**17

# The outputs are measured and missing in turn, for so many samples.
_BLOCK = 64

# A model that has no record of its data is taken to have seen this many times the new ones.
_ASSUMED_SHARE = 4

# An input is idle if it moves by less than this share of what it used to.
_IDLE = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Rehearsal:
    """An experiment like the old ones. Its record has noise like theirs, and nothing else, as y."""

    noise: Data

    @classmethod
    def of(cls, model: LPVSS, coverage: Coverage, level: ErrorLevel | None) -> "Rehearsal":
        time = np.arange(np.clip(coverage.samples, 4 * _BLOCK, _LONGEST))
        cells = _path(coverage, len(time))
        swings = _first_order_noise(coverage.u_correlation, len(time))
        u = coverage.u_mean[cells] + coverage.u_deviation[cells] * swings
        u = u.clip(*coverage.u_range[:, 0])
        p = coverage.p[cells]
        noise = np.asarray(model.simulate(u, p, key=jax.random.key(0)) - model.simulate(u, p))
        if level is not None:
            size = level.along(Data(u=u, p=p, y=noise))
            noise = noise * size / (np.sqrt(np.mean(noise**2, axis=0)) + 1e-300)
        return cls(Data(u=u, p=p, y=noise, **model.labels))

    def without(self, samples: Bool[np.ndarray, " time"]) -> "Rehearsal":
        return Rehearsal(
            self.noise.with_signals(y=np.where(samples[:, None], np.nan, self.noise.y))
        )

    def measured_on(self, model: LPVSS) -> Data:
        y = model._free_run(self.noise, np.asarray(model._rest))
        return self.noise.with_signals(y=y + self.noise.y)

    def answered_by(self, model: LPVSS) -> list[Data]:
        """Twice, with the noise added and taken off, so that it moves no parameter of the plant.

        Each has half of the outputs. Together they weigh as much as the old records did.
        """
        half = self.without(np.arange(len(self.noise)) // _BLOCK % 2 == 1)
        if np.isnan(half.noise.y).all():
            return []
        added = half.measured_on(model)
        return [added, added.with_signals(y=added.y - 2 * half.noise.y)]


def idle_swings(old: Coverage, records: Sequence[Data]) -> list[Float[np.ndarray, "time nu"]]:
    """For each record, swings like the old ones in each mix of the inputs that hardly moves.

    There are none if every mix does move.
    """
    size = np.sqrt(old.u_variance)
    u = np.concat([record.u - record.u.mean(axis=0) for record in records])
    u = np.divide(u, size, out=np.zeros_like(u), where=size > 0)
    variances, mixes = np.linalg.eigh(u.T @ u / len(u))
    idle = mixes[:, variances < _IDLE**2]
    swings = _first_order_noise(old.u_correlation, len(u)) @ idle @ idle.T * size
    ends = np.cumsum([len(record) for record in records])
    return np.split(swings, ends[:-1]) if swings.any() else []


def with_answer_to(swing: np.ndarray, model: LPVSS, record: Data) -> Data:
    """With the swing added to u, and the model's answer to y. Along one path of p that is exact."""
    moved = record.with_signals(u=record.u + swing)
    rest = np.asarray(model._rest)
    answer = model._free_run(moved, rest) - model._free_run(record, rest)
    return moved.with_signals(y=record.y + answer)


def assumed_coverage(model: LPVSS, records: Sequence[Data]) -> Coverage:
    """The new records' inputs, while p goes all over the model's range."""
    u = np.concat([record.u for record in records])
    seen = Coverage.of(records)
    p_range = seen.p_range if model.p_range is None else np.asarray(model.p_range)
    # Each signal sweeps its range at a rate of its own.
    phases = np.outer(np.linspace(0, np.pi, len(u)), np.sqrt(1 + np.arange(model.np)) ** 3)
    p = p_range[0] + np.ptp(p_range, axis=0) * np.arccos(np.cos(phases)) / np.pi
    swept = Coverage.of([Data(u=u, p=p, y=np.zeros(len(u)))])
    return swept._replace(samples=_ASSUMED_SHARE * seen.samples)


def _first_order_noise(correlation: np.ndarray, samples: int) -> Float[np.ndarray, "time n"]:
    """With a variance of 1."""
    from scipy.signal import lfilter

    noise = np.random.default_rng(0).normal(size=(samples, len(correlation)))
    for channel, pole in enumerate(correlation):
        noise[:, channel] = lfilter([np.sqrt(1 - pole**2)], [1, -pole], noise[:, channel])
    return noise


def _path(coverage: Coverage, samples: int) -> Int[np.ndarray, " time"]:
    """The cell at each sample. Each p sweeps to and fro over its values, as fast as it moved."""
    rng = np.random.default_rng(1)
    p = np.zeros((samples, len(coverage.p_correlation)))
    for signal, correlation in enumerate(coverage.p_correlation):
        stride = max(np.sqrt((1 - correlation) / 6), (2 + signal) / samples)
        phase = np.pi * stride * (1 + rng.normal(size=samples) / 2).cumsum()
        shares = (np.cos(phase).argsort().argsort() + 0.5) / samples
        order = coverage.p[:, signal].argsort()
        p[:, signal] = np.interp(shares, coverage.share[order].cumsum(), coverage.p[order, signal])
    return coverage.nearest_cells(p)


_STEPS = 60

# What the model knew must fit this much worse, as a multiple of its usual error, to be named.
_STRAINED = 1.0

_NO_RECORD = (
    "The model has no record of the data that it was fitted to. It was taken to hold all over its "
    "range of p, for inputs like these, and to rest on four times as many samples."
)
_CHANGED = (
    "The plant seems to have changed. Where the new records cover p, they replace what the model "
    "knew. Elsewhere, and for an input that is idle in them, it is kept and may be out of date."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Update(Forecasts):
    """What `update` returns. Print it for a summary.

    Attributes:
        model: the updated model, which can be updated again.
        before, after: the scores of the old and the new model's free runs on the new records.
        warnings: reasons to doubt it.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> old, new = (lpv.studies.experiment(true, seed, snr_db=20) for seed in (0, 1))
        >>> updated = lpv.update(lpv.identify(old, nx=2).model, new)
        >>> bool((updated.after.fit > updated.before.fit).all())
        True
    """

    model: LPVSS
    before: Scores
    after: Scores
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        fits = zip(self.model.y_names, self.before.fit, self.after.fit, strict=True)
        rows = [f"  {name}: {old:.1f} % before, {new:.1f} % after" for name, old, new in fits]
        doubts = (textwrap.fill(doubt, 98, subsequent_indent="  ") for doubt in self.warnings)
        return "\n".join(["Free-run fit to the new records", *rows, *doubts])


class _Evidence(NamedTuple):
    """What the model and each of its rivals are fitted to."""

    records: list[Data]
    rehearsal: Rehearsal
    swings: list[np.ndarray]  # of the idle inputs, if the rehearsal no longer covers those
    loss: Loss
    is_white: bool


def update(
    model: LPVSS,
    data: Data | Sequence[Data],
    *,
    structure: Rules | None = None,
    robust: bool = True,
    progress: bool | None = None,
) -> Update:
    """Learn from new records without the old ones, and keep what the model knew elsewhere.

    Old and new samples count alike. If the plant seems to have changed, the new records alone
    decide where they cover p, for the inputs that move in them.
    The order, the basis and the delays stay.

    Args:
        model: a fitted model, or one from a file.
        data: a new record, or a list of them.
        structure: what is held, as for `identify`. By default a plant that behaves as expected
            keeps its constant and zero matrices, and for any other they may come to depend on p.
        robust: whether outliers and the samples of a stuck or clipped sensor are set aside.
        progress: whether to show a bar. By default a long fit does, on a terminal.

    Returns:
        The new model, its fit to the new records before and after, and any warnings.

    Raises:
        DataError: if the records do not fit the model, or its free run diverges.
        FitError: if the entries that are held keep the model unstable.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> old, new = (lpv.studies.experiment(true, seed, snr_db=20) for seed in (0, 1))
        >>> lpv.update(lpv.identify(old, nx=2).model, new).warnings
        ()
    """
    check_choice("robust", robust, (True, False))
    rules = as_structure(structure, None)
    given = check_state_space(model)._records(data)
    if is_tracing(model, given):
        raise DataError("update chooses as it goes and cannot be traced. Use refine.")
    with single_threaded_blas(), bar.show("update", 2, progress):
        bar.stage("what the model knows")
        trial = examine_runs(model, given, 1, robust=robust)
        runs = trial.fit
        records = trial.experiment.records
        flaws = [*trial.experiment.warnings, *record_doubts(records, is_form_known=True)]
        known = _prior_knowledge(model, records)
        check = check_band(model, runs)
        finding = check.finding if check else None
        rehearsal = Rehearsal.of(model, known.coverage, known.level)
        swings = []
        if finding == "changed":
            swings = idle_swings(known.coverage, records)
            is_elsewhere = Coverage.of(records).p_outside(np.asarray(rehearsal.noise.p))
            rehearsal = rehearsal.without(~is_elsewhere)
        loss = model._provenance.loss if model._provenance else "both" if model.nu else "prediction"
        evidence = _Evidence(records, rehearsal, swings, loss, known.is_white)
        bar.stage("the fit", 1)
        rules = {**_own_structure(model, may_vary=finding in ("changed", "outside")), **rules}
        new = _update_model(model, evidence, rules, known)
        before = _scores(runs, model)
        after = _scores([run(new, record, 1) for record in records], new)
    doubts = [*flaws, *[_NO_RECORD] * (not check), *[_CHANGED] * (finding == "changed")]
    doubts += _strains(model, new, rehearsal)
    if model.nu:
        doubts += poor_fits(after, "This form cannot describe them: identify a model anew.")
    for doubt in doubts:
        warn(doubt)
    return Update(new, before, after, tuple(doubts))


def _prior_knowledge(model: LPVSS, records: list[Data]) -> Reliability:
    if model._provenance is None:
        known = Reliability(assumed_coverage(model, records), None, (), False)
        poles = frozen_poles(model, known.coverage.p)
        diverges = np.abs(poles).max(axis=1).mean() > 1
    else:
        known = model._provenance.reliability()
        diverges = known.level is None
    if diverges:
        raise DataError(
            "The model's free run diverges, so it cannot stand in for its old records. Identify "
            "one from the old and the new records together."
        )
    return known


def _own_structure(model: LPVSS, *, may_vary: bool) -> Structure:
    own = structure_of(matrices(jax.device_get(model)))
    if not may_vary:
        return own
    kept = ["K", *["D"] * (own["D"] == "zero")]
    return {name: own[name] for name in kept}


def _update_model(
    model: LPVSS, evidence: _Evidence, structure: Structure, known: Reliability
) -> LPVSS:
    fit, experiment = _fit_evidence(model, evidence, structure)
    if not np.isfinite(fit.nll):
        raise FitError("The model is unstable along the new records, and cannot be made stable.")
    lags = 0 if model.error_filter is None else len(model.error_filter)
    predictor = with_noise_model(fit, lags)
    new = predictor.model(experiment)
    if model.p_range is not None:
        ends = np.concat([model.p_range, new.p_range])
        new = new.replace(p_range=[ends.min(axis=0), ends.max(axis=0)])
    if model.p_limits is not None:
        new = new._with_limits()
    rivals = functools.partial(_rivals, known.rivals, evidence, fit, experiment)
    is_white = known.is_white and predictor.is_white
    records = [evidence.rehearsal.measured_on(model), *evidence.records]
    restraint = model._provenance.restraint if model._provenance else Restraint()
    if not fit.problem.barrier:
        restraint = restraint._replace(barrier=0.0)
    restraint = restraint._replace(pull=min(restraint.pull, PULL))
    return with_provenance(
        new, records, evidence.loss, rivals, is_white=is_white, restraint=restraint
    )


def _fit_evidence(
    model: LPVSS, evidence: _Evidence, structure: Structure
) -> tuple[Fit, Experiment]:
    """A model that was stable by construction stays so, if it is at the new values of p."""
    rehearsed = evidence.rehearsal.answered_by(model)
    new = evidence.records
    if evidence.swings:
        pairs = zip(evidence.swings, new, strict=True)
        new = [with_answer_to(swing, model, record) for swing, record in pairs]
    records = rehearsed + new
    labels = Experiment.of(evidence.records).labelled_as(model).labels
    experiment = Experiment.of(records).but(labels=labels, delays=model._delays)
    recording = experiment.recording(model.basis)
    m = matrices(jax.device_get(model))
    x0 = np.array([model._first_state(record)[: model.nx] for record in evidence.records])
    x0 = np.pad(x0, [(len(rehearsed), 0), (0, 0)])
    problem = Problem(recording, model.nx, structure, evidence.loss, shared_order=LOW_ORDERS)
    problem = problem.but(
        is_filtered=evidence.loss == "prediction" and model.error_filter is not None
    )
    is_contractive = barrier_cost(problem.vertices, problem.frame.scaled(m).A) < np.inf
    was_bound = model._provenance is not None and model._provenance.restraint.barrier > 0
    if is_contractive and (was_bound or not evidence.is_white):
        problem = problem.but(barrier=1.0)
    else:
        problem = coordinates.scale_states(problem, m, x0)
    start = problem.stabilise(problem.point(m, x0))
    return descend_from(
        problem, start, _STEPS, prior=_anchor(problem, start.theta, evidence)
    ), experiment


def _anchor(problem: Problem, theta: np.ndarray, evidence: _Evidence) -> Prior:
    """The ridge of `identify`, about the old parameters in place of zero."""
    weight = 1.0 if evidence.is_white else max(problem.values / EFFECTIVE_SAMPLES, 1.0)
    pull = 0.0 if evidence.is_white else PULL
    return problem.but(ridge=weight, pull=pull, ridge_grows=True).prior._replace(centre=theta)


def _rivals(
    old: Sequence[object], evidence: _Evidence, fit: Fit, experiment: Experiment
) -> Iterator[LPVSS]:
    """Each keeps its own knowledge, so they go on disagreeing where nothing new was seen."""
    rivals = [rival for rival in old if isinstance(rival, LPVSS)]
    if not rivals:
        yield from fold_models(fit, experiment)
    for rival in rivals:
        refit, its_experiment = _fit_evidence(
            rival, evidence, _own_structure(rival, may_vary=False)
        )
        yield from plants([refit], its_experiment.but(labels=experiment.labels))


def _scores(runs: Sequence[Run], model: LPVSS) -> Scores:
    y = np.concat([each.record.y for each in runs])
    y_hat = np.concat([each.simulation for each in runs])
    return score(y, y_hat, kind="simulation", names=model.y_names)


def _strains(old: LPVSS, new: LPVSS, rehearsal: Rehearsal) -> Iterator[str]:
    """A sentence on each output that has moved much where the old knowledge was to be kept."""
    for record in rehearsal.answered_by(old)[:1]:
        noise = rehearsal.noise.y
        moved = record.y - noise - new._free_run(record, new._first_state(record))
        ratios = np.sqrt(np.nanmean(moved**2, axis=0) / np.nanmean(noise**2, axis=0))
        for name, ratio in zip(old.y_names, ratios, strict=True):
            if ratio > _STRAINED:
                yield (
                    f"On records like the old ones, {name} has moved by {ratio:.1f} times its "
                    "usual error. Judge the new model on an old record, if you have one."
                )
