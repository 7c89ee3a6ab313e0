"""`kalman`: a Kalman filter whose noise levels are fitted to data."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from lpvjax.analysis.runs import examine_runs
from lpvjax.control.calibration import with_tracking
from lpvjax.control.dynamics import Rule, as_tree
from lpvjax.control.noise import most_likely
from lpvjax.control.tracker import Tracker
from lpvjax.core.checks import check_choice, is_tracing
from lpvjax.core.devices import preferring_cpu
from lpvjax.core.errors import DataError, LPVError, warn
from lpvjax.data.record import Data, split_at_gaps
from lpvjax.models.state_space import AbstractStateSpace

_FEWEST_SAMPLES = 20

_MEMORY = 500  # samples, over which the outputs' errors are compared with those in training


def kalman(
    model: AbstractStateSpace | Any,
    data: Data | Sequence[Data],
    *,
    track: Mapping[str, Rule] | None = None,
    robust: bool = True,
) -> Tracker:
    """A time-varying Kalman filter for a model, with its noise levels fitted to data.

    It is an extended Kalman filter where the model is nonlinear, or a signal is tracked.

    Args:
        model: a state-space model of any kind, or the result of a fit.
        data: one record or several, such as those that the model was fitted to. They must hold
            every scheduling signal, the tracked ones too.
        track: for each scheduling signal that will not be measured in use, its name and a function
            (p, u) → its next value. Write that with `jax.numpy`, for one sample of all of p and u.
        robust: whether faulty samples of `data` are set aside, as in a fit, and whether the filter
            leaves out implausible readings.

    Returns:
        The filter. Its `run` and `step` work under `jit`, `vmap` and `grad`.

    Raises:
        DataError: if the model has no state, the data do not fit it, or `track` is not usable.
        FitError: if the filter diverges on the data.

    Example:
        >>> cell = lpv.LPVSS(A=[[0.9]], B=[[0.1]], C=[[1]], output_offset=[[3], [1]], p_names="soc")
        >>> rng = np.random.default_rng(0)
        >>> u = rng.uniform(-2, 0, 500)
        >>> soc = 1 + np.r_[0, np.cumsum(u[:-1])] / 600
        >>> data = lpv.Data(u=u, p=soc, y=cell.simulate(u, soc, e=0.01 * rng.normal(size=500)))
        >>> tracker = lpv.kalman(cell, data, track={"soc": lambda p, u: p[0] + u[0] / 600})
        >>> found = tracker.run(data.with_signals(p=soc - 0.3))
        >>> bool(abs(found.p[-1, 0] - soc[-1]) < 0.005)
        True
    """
    model = getattr(model, "model", model)
    if not isinstance(model, AbstractStateSpace):
        raise DataError(
            f"A Kalman filter needs a model with a state, not a {type(model).__name__}. Pass an "
            "LPVSS, an LPVIO, a GreyBox or a SelfScheduled. For an LPVMAX, use ho_kalman first."
        )
    if is_tracing(model, data):
        raise DataError(
            "kalman fits the noise levels, which cannot be traced. Call it outside jit, vmap and "
            "grad, and use the filter's run or step inside them."
        )
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise LPVError("The noise levels need float64. Unset JAX_ENABLE_X64, or set it to 1.")
    model = model._bound_to(data)
    check_choice("robust", robust, (True, False))
    given = model._records(data)
    records = _usable(model, given)
    rules = _as_rules(model, {} if track is None else track, records)
    with preferring_cpu():  # the noise levels are tried on a few short windows, many times over
        if robust:
            records = _without_faults(model, given)
        tracker = most_likely(model, records, robust=robust and not rules)
        if rules:
            tracker = with_tracking(tracker, rules, records, robust=robust)
    calibration = tracker._calibration._replace(forgetting=np.asarray(1 / _MEMORY))
    return dataclasses.replace(tracker, _calibration=calibration)


def _without_faults(model: AbstractStateSpace, given: Sequence[Data]) -> list[Data]:
    experiment = examine_runs(model, given, 1, robust=True).experiment
    for sentence in experiment.warnings if experiment.set_aside else ():
        warn(sentence)
    return _usable(model, experiment.records)


def _usable(model: AbstractStateSpace, given: Sequence[Data]) -> list[Data]:
    """The stretches between the gaps in u and p."""
    parts = [part for record in given for part in split_at_gaps(record)]
    records = [part for part in parts if len(part) >= _FEWEST_SAMPLES]
    if not records:
        raise DataError(
            f"The noise levels need {_FEWEST_SAMPLES} samples in a row in which all of u and p are "
            "known. A tracked signal must be known in these data too."
        )
    counts = sum(np.isfinite(record.y).sum(axis=0) for record in records)
    for name, count in zip(model.y_names, np.asarray(counts), strict=True):
        if count < _FEWEST_SAMPLES // 2:
            raise DataError(f"{name} is measured at {count} samples, too few for its noise level.")
    return records


def _as_rules(
    model: AbstractStateSpace, track: Mapping[str, Rule], records: Sequence[Data]
) -> dict[str, Rule]:
    if not isinstance(track, Mapping) or not all(map(callable, track.values())):
        raise DataError(
            'track takes a function for each signal\'s next value, as {"soc": lambda p, u: p[0]}.'
        )
    p = np.concat([record.p for record in records])
    for name in track:
        if name not in model.p_names:
            raise DataError(
                f"{name!r} cannot be tracked: the model's scheduling signals are "
                f"{list(model.p_names)}."
            )
        if not np.ptp(p[:, model.p_names.index(name)]):
            raise DataError(
                f"{name} is constant in these data, so they cannot show how to track it."
            )
    first = records[0]
    return {name: as_tree(name, rule, p[0], np.asarray(first.u[0])) for name, rule in track.items()}
