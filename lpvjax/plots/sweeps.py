"""The time-invariant models that a Bode diagram or a plot of poles shows side by side."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from lpvjax.analysis.runs import Run, run
from lpvjax.annotations import Tensor
from lpvjax.data.checks import check_choice
from lpvjax.data.record import Data, split_at_gaps
from lpvjax.errors import DataError
from lpvjax.models.input_output import LPVIO
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.polytope import Corner, as_box, sweep
from lpvjax.models.predictor import AbstractPredictor, Sample
from lpvjax.models.self_scheduled import SelfScheduled, along_run


class Sweep(NamedTuple):
    """The `model` frozen at each `p`, where the signal with this `name` has these `values`."""

    model: LPVSS
    p: Float[np.ndarray, "points np"]
    name: str | None
    values: Float[np.ndarray, " points"]
    title: str = ""


def sweep_of(
    model: LPVSS | LPVIO | SelfScheduled,
    along: str | None,
    corners: tuple[Corner, Corner],
    data: Data | Sequence[Data] | None,
    count: int,
) -> Sweep:
    if data is None:
        if isinstance(model, SelfScheduled):
            title = "With p held still. Pass data= for the local dynamics."
            return _across(model.lpvss, along, corners, count)._replace(title=title)
        return _across(as_lpvss(model), along, corners, count)
    if not isinstance(model, SelfScheduled):
        raise DataError("data is for a self-scheduled model. Give another one low and high.")
    if any(corner is not None for corner in corners):
        raise DataError("The data set the range. Leave out low and high.")
    records = [part for record in model._records(data) for part in split_at_gaps(record)]
    return _visited(model, [run(model, record, 1) for record in records], along, count)


def _across(model: LPVSS, along: str | None, corners: tuple[Corner, Corner], count: int) -> Sweep:
    box = as_box(model, *corners)
    check_choice("along", along, (None, *model.p_names))
    if not model.np:
        return Sweep(model, box[:1], None, np.zeros(1))
    signal = 0 if along is None else model.p_names.index(along)
    p = sweep(box, signal, count)
    return Sweep(model, p, model.p_names[signal], p[:, signal])


def _visited(model: SelfScheduled, runs: list[Run], along: str | None, count: int) -> Sweep:
    """Linearised at the samples of its predictions that come nearest to even steps of a signal."""
    names = (*model.lpvss.p_names, *model.y_names, *model.u_names)
    check_choice("along", along, (None, *names))
    parts = [(r, along_run(model, x0, Sample(r.u, r.p, r.y))) for r, x0, *_ in runs]
    u, measured, p, states, y = map(
        np.concat, zip(*((r.u, r.p, *s) for r, s in parts), strict=True)
    )
    usable = np.flatnonzero((abs(np.c_[p, states, y]) < 1e100).all(axis=1))
    if not usable.size:
        raise DataError("The model diverges on these data from their first sample.")
    name = along or names[0]
    signal = np.c_[p, y, u][usable, names.index(name)]
    steps = np.linspace(signal.min(), signal.max(), count)
    nearest = [abs(signal - value).argmin() for value in steps]
    at = usable[nearest]
    rows = _derivatives(model._predictor, states[at], u[at], measured[at])
    # Each point is a term of its own, which its own p picks out.
    A, B, C, D = (np.pad(M, [(1, 0), (0, 0), (0, 0)]) for row in rows for M in row)
    local = LPVSS(A=A, B=B, C=C, D=D, dt=model.dt, u_names=model.u_names, y_names=model.y_names)
    title = "Linearised where the model goes on these data."
    return Sweep(local, np.eye(count), name if np.ptp(signal) else None, signal[nearest], title)


@eqx.filter_jit
def _derivatives(
    predictor: AbstractPredictor, states: Tensor, u: Tensor, p: Tensor
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    step = jax.jacfwd(lambda x, u, p: predictor.step(x, Sample(u, p)), argnums=(0, 1))
    return jax.vmap(step)(states, u, p)
