"""Those arguments of `identify` that depend on each other, or on the records."""

from typing import Any

import numpy as np

from lpvjax.core.annotations import ArrayLike
from lpvjax.core.checks import as_real, check_choice
from lpvjax.core.errors import DataError, option
from lpvjax.data.record import Data
from lpvjax.estimation.selection.options import SOLE_STARTS, Options, Start
from lpvjax.estimation.state_space.structure import (
    is_zero,
)
from lpvjax.models.bases import Basis, as_basis
from lpvjax.models.delays import Counts, Delays
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.polytope import enclosure
from lpvjax.records.checks import Delay
from lpvjax.records.experiment import Beginning, Experiment
from lpvjax.records.recording import Recording

_NO_STATE_OFFSET = (
    "x0 is zero, which is rest with u at zero, so the state offset is held at zero too. For all "
    'offsets, pass x0="rest".'
)


def as_start(start: LPVSS | str | None) -> LPVSS | Start | None:
    """The only start to use, or None for all. A start that a result reports stands for all."""
    if isinstance(start, LPVSS | None):
        return start
    if not (isinstance(start, str) and start in tuple(Start)):
        check_choice("start", start, ("max", "lti", "lpv"))
    return SOLE_STARTS.get(start)


def set_by(
    start: LPVSS, nx: int | None, basis: object, delay: Delay, p_lags: Counts | None
) -> tuple[int, Basis | None, Delay, Counts]:
    """The options that come with a start of the user's own."""
    if (
        nx not in (None, start.nx)
        or (basis is not None and (isinstance(basis, str) or as_basis(basis) != start.basis))  # type: ignore[arg-type]
        or (p_lags is not None and Delays.from_options(None, p_lags, 0).p_lags != start.p_lags)
    ):
        raise DataError(
            f"The start sets nx = {start.nx}, the basis and p_lags. Leave nx, basis and p_lags out."
        )
    own = start.input_delay if any(start.input_delay) else None
    return start.nx, start.basis, own if delay is None else delay, start.p_lags


def as_delays(delay: Delay, p_lags: Counts | None, record: Data) -> Delays:
    delays = Delays.from_options(None if isinstance(delay, str) else delay, p_lags, record.nu)
    if any(delays.p_lags) and not record.np:
        raise DataError("p_lags needs a scheduling signal, but the record has no p.")
    return delays


def with_beginning(
    experiment: Experiment, options: Options, x0: Beginning | ArrayLike | None
) -> tuple[Experiment, Options]:
    """With what `x0` says of the records, of the order and of the offsets."""
    if isinstance(x0, str | None):
        return experiment.beginning(x0), options.but(x0=x0)
    records = experiment.records
    states = _initial_states(x0, options.nx, len(records), experiment.delays)
    options = options.but(x0=states, nx=states.shape[1])
    if states.any():
        return experiment, options
    if not is_zero({"b": "zero", **options.structure}, "b"):
        experiment = experiment.with_warnings(_NO_STATE_OFFSET)
    experiment = experiment.after_inputs([np.zeros(record.nu) for record in records])
    return experiment, options.but(structure={**options.structure, "b": "zero"})


def _initial_states(x0: ArrayLike, nx: int | None, records: int, delays: Delays) -> np.ndarray:
    states = np.atleast_2d(as_real("x0", x0))
    if states.shape not in [(rows, nx or states.shape[1]) for rows in (1, records)]:
        raise DataError(
            f"x0 has shape {np.shape(x0)}, not ({nx or 'nx'},) or ({records}, {nx or 'nx'}). Each "
            "stretch between gaps counts as a record."
        )
    if not np.isfinite(states).all():
        raise DataError("x0 holds NaN or infinite values.")
    if delays.longest and states.any():
        raise DataError('With a delay, x0 can only be "rest", "free" or zeros.')
    return np.array(np.broadcast_to(states, (records, states.shape[1])))


def first_basis(basis: Any, experiment: Experiment, options: Options) -> Basis | None:
    """That of the first model. If one is to be chosen, that model is affine."""
    if isinstance(options.start, LPVSS):
        placed = options.start.basis
    else:
        placed = None if is_auto(basis) else _place_basis(basis, experiment)
    if options.stable:
        _check_certifiable(experiment.recording(placed))
    return placed


def is_auto(basis: object) -> bool:
    return isinstance(basis, str) and basis == "auto"


def _place_basis(basis: Any, experiment: Experiment) -> Basis | None:
    given = as_basis(basis)
    if given is None:
        return None
    if not experiment.records[0].np:
        raise DataError("A scheduling basis needs a scheduling signal, but the record has no p.")
    return given.placed(np.concat([experiment.delays.at_lags(r.p) for r in experiment.records]))


def _check_certifiable(recording: Recording) -> None:
    try:
        enclosure(recording.basis, np.array([recording.p.min(axis=0), recording.p.max(axis=0)]))
    except DataError as error:
        raise DataError(
            f"{option('stable', True)} needs a model that can be certified. {error}"
        ) from error
