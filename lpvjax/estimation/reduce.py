"""`reduce`: a model with fewer states, by balanced truncation over a box of p and a refit."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from lpvjax.analysis.lyapunov import ROUNDING, balance, even_sizes, radius
from lpvjax.analysis.response import points_of
from lpvjax.analysis.runs import examine_runs
from lpvjax.core.annotations import Loss
from lpvjax.core.checks import as_count, check_choice, is_tracing
from lpvjax.core.errors import DataError, quietly, warn
from lpvjax.data.record import Data
from lpvjax.data.scaling import scale_of
from lpvjax.data.scores import Scores, score
from lpvjax.estimation.pem.reliability import poor_fits
from lpvjax.estimation.state_space.coordinates import change_basis
from lpvjax.estimation.state_space.refine import refine
from lpvjax.estimation.state_space.structure import PUBLIC_NAMES, structure_of
from lpvjax.models.input_output import LPVIO
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS, from_matrices, matrices
from lpvjax.models.polytope import Corner, as_box

# Generated records have no fault.
_refine = functools.partial(refine, robust=False, drift=False)

# An experiment lasts this many of the slowest time constant, within these lengths.
_TIME_CONSTANTS = 30
_LENGTHS = (4000, 16_000)

# p passes through this many values in the first half of an experiment, and in the second.
_SLOW = 20
_FAST = 500

_UNSTABLE = (
    "The model is unstable within the box of p, so it has no response there to imitate. Give "
    "data, or a smaller box as low and high."
)


def spread(
    rng: np.random.Generator, box: Float[np.ndarray, "2 np"], count: int
) -> Float[np.ndarray, "points np"]:
    """Points of the box, more of them near its faces, where the dependence on p shows most."""
    return box[0] + (box[1] - box[0]) * rng.beta(0.5, 0.5, (count, box.shape[1]))


class Bench:
    """The model's `p_range` is the box, and `radius` that of its slowest frozen pole there."""

    def __init__(self, model: LPVSS, u_size: np.ndarray, radius: float) -> None:
        if radius > 1 + ROUNDING:
            raise DataError(_UNSTABLE)
        self.model = model
        self.u_size = u_size
        self.rng = np.random.default_rng(0)
        self.length = int(np.clip(_TIME_CONSTANTS / max(1 - radius, ROUNDING), *_LENGTHS))
        self.slowest = min(1 / max(1 - radius, ROUNDING), self.length / _TIME_CONSTANTS)

    def record(self, model: LPVSS, *, noisy: bool) -> Data:
        """The input has as much power in each octave, from the fastest to the slowest pole's."""
        rng = self.rng
        time = np.arange(self.length)
        holds = 2 ** np.arange(int(np.log2(self.slowest)) + 2)
        u = sum(rng.normal(size=(self.length, model.nu))[time // hold] for hold in holds)
        u = u * self.u_size / len(holds) ** 0.5
        knots = np.interp(time, np.linspace(0, self.length, 3), [0, _SLOW, _SLOW + _FAST])
        values = spread(rng, np.asarray(model.p_range), _SLOW + _FAST + 1)
        share = np.minimum(2 * (knots % 1), 1)[:, None]  # half a ramp, and half a rest
        p = (1 - share) * values[knots.astype(int)] + share * values[knots.astype(int) + 1]
        with quietly():
            y = np.asarray(model.simulate(u, p, e=self._noise() if noisy else None))
        early, late = (abs(half).max(axis=0) for half in np.array_split(y, 2))
        if not (late <= 1e3 * early).all():
            raise DataError(_UNSTABLE)
        return Data(u=u, p=p, y=y, **model.labels)

    def imitate(self, start: LPVSS, rules: dict[str, Any]) -> LPVSS:
        """Fitted to the response to u, and then in K alone to the response to the noise."""
        F = self.model.error_filter  # which stays: it acts on the errors, whatever the states are
        full = self.model.replace(error_filter=None)
        start = start.replace(error_filter=None)
        data = self.record(full, noisy=not full.nu)
        # What refine doubts in an experiment or a last digit does not apply to an imitation.
        with quietly():
            if not full.nu:
                found = _refine(start, data, structure=rules).model
                return found.replace(**full._boxes, error_filter=F)
            plant = _refine(start, data, focus="simulation", structure=rules | {"K": "zero"}).model
            noise = {"noise_covariance": full.noise_covariance}
            if np.any(full.K):
                held = from_matrices(matrices(plant)) | {"K": rules["K"]}
                colour = full.simulate(data.u, data.p, e=self._noise()) - data.y
                y = plant.simulate(data.u, data.p) + colour
                observer = _refine(plant, data.with_signals(y=y), structure=held).model
                noise = {"K": observer.K, "noise_covariance": observer.noise_covariance}
        # The generated input has no real size, so the states that it gave are no prior.
        return plant.replace(**noise, state_covariance=None, **full._boxes, error_filter=F)

    def _noise(self) -> np.ndarray:
        covariance = np.asarray(self.model.noise_covariance)
        return self.rng.multivariate_normal(np.zeros(len(covariance)), covariance, self.length)


_POINTS = 64  # of the box, at which the Gramians are taken

# Without nx, states are dropped while their singular values add up to this share of the largest.
_NEGLIGIBLE = 0.01


class Reduction(NamedTuple):
    """What `reduce` returns.

    Attributes:
        model: the smaller model.
        singular_values: the Hankel singular values of the full model, as shares of the largest.
        scores: those of the smaller model on the data; without data, against the full model on
            fresh signals that cross the box.

    Example:
        >>> model = lpv.LPVSS(A=np.diag([0.9, 0.1]), B=[[1], [0.01]], C=[[1, 1]])
        >>> lpv.reduce(model).singular_values.round(3).tolist()
        [1.0, 0.001]
    """

    model: LPVSS
    singular_values: Float[np.ndarray, " states"]
    scores: Scores


def reduce(
    model: LPVSS | LPVIO,
    nx: int | None = None,
    *,
    data: Data | Sequence[Data] | None = None,
    low: Corner = None,
    high: Corner = None,
    focus: Loss | None = None,
) -> Reduction:
    """Keep the states that matter most over a box of p, and fit the smaller model again.

    Its basis, its delays and which of its matrices are constant or zero stay as they are.

    Args:
        model: a state-space or input-output model.
        nx: the states to keep. By default those dropped have 1 % of the largest singular value.
        data: a record, or a list of them, to refit to. By default the refit is to the full model's
            response to generated signals that cross the box.
        low: the least value of each scheduling signal. By default from the model's `p_range`, or
            else from the data.
        high: likewise the greatest.
        focus: the loss on the data. By default "simulation", if there is an input.

    Returns:
        The model, the singular values and the scores.

    Raises:
        DataError: if `nx` is above the model's, the box is missing, or the model is unstable in it
            and there are no data.
        FitError: as `refine` does.

    Example:
        >>> model = lpv.LPVSS(A=np.diag([0.9, 0.1]), B=[[1], [0.01]], C=[[1, 1]])
        >>> round(lpv.reduce(model, 1).model.A.item(), 2)
        0.9
    """
    if is_tracing(model, data):
        raise DataError("reduce chooses as it goes and cannot be traced.")
    full = as_lpvss(model)
    check_choice("focus", focus, (None, "prediction", "simulation", "both"))
    if nx is not None and (nx := as_count("nx", nx, least=1)) > full.nx:
        raise DataError(f"nx = {nx} is more than the {full.nx} states that the model has.")
    records = [] if data is None else full._records(data)
    u, p, y = (np.concat([getattr(r, s) for r in records]) if records else None for s in "upy")
    if p is not None and full.p_range is None:
        full = full.replace(p_range=[np.nanmin(p, axis=0), np.nanmax(p, axis=0)])
    box = as_box(full, low, high)
    m = matrices(jax.device_get(full))

    mu = points_of(full, np.r_[box, spread(np.random.default_rng(0), box, _POINTS)])
    drives = np.concat([m.B, m.b], axis=2) if full.nu else m.K
    A, B, C = (np.tensordot(mu, M, axes=1) for M in (m.A, drives, m.C))
    sizes, y_size = even_sizes(A, B, C)
    if u is not None and y is not None and full.nu:
        u_size, y_size = (np.asarray(scale_of(signal, centred=True).size) for signal in (u, y))
        sizes = np.append(u_size, 1.0)
    values, left, right = balance(A, B * sizes, C / y_size[:, None])
    if not values[0] > 0:
        raise DataError("No state of the model leads from an input to an output.")
    nx = nx or int(np.sum(values[::-1].cumsum() > _NEGLIGIBLE * values[0]))
    kept = change_basis(m, np.zeros(full.nx), left[:nx], right[:, :nx])[0]
    start = full.replace(**from_matrices(kept), state_covariance=None, p_range=box)

    rules = {PUBLIC_NAMES[name]: rule for name, rule in structure_of(m).items()}
    if m.b.any():  # a state that is dropped leaves its mean behind
        rules |= {"state_offset": "varying", "output_offset": "varying"}
    kind = focus or ("simulation" if full.nu else "prediction")
    if records:
        smaller = refine(start, records, focus=kind, structure=rules).model
        kind = "prediction" if kind == "prediction" else "simulation"
    else:
        # Against the offset, which has no size to choose.
        u_size = sizes[: full.nu] / sizes[-1]
        bench = Bench(full.replace(p_range=box), u_size, radius(A).max())
        smaller = bench.imitate(start, rules)
        records = [bench.record(bench.model, noisy=not full.nu)]
        kind = "simulation" if full.nu else "prediction"
    runs = examine_runs(smaller, records, 1, robust=False).fit
    y = np.concat([r.record.y for r in runs])
    y_hat = np.concat([getattr(r, kind) for r in runs])
    scores = score(y, y_hat, kind=kind, names=full.y_names)
    for doubt in poor_fits(scores, "Keep more states."):
        warn(doubt)
    return Reduction(smaller, values / values[0], scores)
