"""The covariance of a fitted model's parameters, and confidence bands from it.

A change of state basis that depends on p leaves every frozen model as it is. Along a moving p it
makes the state jump. Two such jumps are the extremes that a plant is likely to have, and a band
allows for both if p stood still in each record.
"""

import dataclasses
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.analysis.response import on_unit_circle, points_of, response, response_changes
from lpvjax.core.annotations import LOSSES, ArrayLike, Loss, Tensor
from lpvjax.core.checks import check_choice
from lpvjax.core.errors import FitError, warn
from lpvjax.data.excitation import still_signals
from lpvjax.data.record import Data
from lpvjax.estimation.pem.information import deviations
from lpvjax.estimation.pem.objective import GROWTH_LIMIT
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.fits import with_initial_states
from lpvjax.estimation.state_space.problem import Problem, basis_moves
from lpvjax.estimation.state_space.structure import PUBLIC_NAMES, Rules, as_structure, structure_of
from lpvjax.models.forecast import Band, deviations_for
from lpvjax.models.linear import Matrices
from lpvjax.models.lpvss import LPVSS, check_state_space, from_matrices, matrices
from lpvjax.models.predictor import Sample
from lpvjax.numerics.compiled import program
from lpvjax.numerics.levenberg import Point
from lpvjax.numerics.recursion import use_parallel
from lpvjax.records.experiment import Beginning, Experiment, screen_records

Square = Float[np.ndarray, "time nx nx"]


@np.errstate(all="ignore")
def extreme_outputs(
    model: LPVSS, u: Tensor, p: Tensor, x0: Tensor, signals: Sequence[int]
) -> Float[np.ndarray, "2 time ny"]:
    """If these scheduling signals act at the output, and if they act at the input.

    In the first, u excites the state alike at every p. In the second, y does not jump with p.
    """
    model = model._with_delay_states()
    p = np.asarray(p)
    moved = p.copy()
    moved[:-1, signals] = p[1:, signals]
    now, then = (
        Matrices(*(np.tensordot(np.asarray(model.mu(q)), M, axes=1) for M in matrices(model)))
        for q in (p, moved)
    )
    if max(np.abs(np.linalg.eigvals(m.A)).max() for m in (now, then)) >= 1:
        return np.multiply.outer([-np.inf, np.inf], np.ones((len(p), model.ny)))
    reach = _transport(*(_gramian(m.A, m.B) for m in (now, then)))
    here, there = (np.linalg.solve(np.eye(model.nx) - m.A, m.b) for m in (now, then))
    sight = _transport(*(np.linalg.inv(_gramian(m.A.mT, m.C.mT)) for m in (now, then)))
    undo = np.linalg.pinv(then.C)
    jumps = np.stack([reach, sight + undo @ (now.C - then.C @ sight)], axis=1)
    shifts = np.stack([there - reach @ here, undo @ (now.d - then.d)], axis=1)

    x = np.tile(np.asarray(x0)[:, None], (2, 1, 1))
    outputs = []
    for t, inputs in enumerate(np.asarray(u)[..., None]):
        outputs.append(now.C[t] @ x + now.D[t] @ inputs + now.d[t])
        x = jumps[t] @ (now.A[t] @ x + now.B[t] @ inputs + now.b[t]) + shifts[t]
    return np.stack(outputs, axis=1)[..., 0]


def _gramian(A: Square, B: np.ndarray) -> Square:
    """Σ Aᵏ B Bᵀ Aᵏᵀ by doubling, and made definite."""
    total = B @ B.mT
    for _ in range(24):
        total = total + A @ total @ A.mT
        A = A @ A
    return total + (1e-8 * total + 1e-100) * np.eye(A.shape[-1])


def _transport(old: Square, new: Square) -> Square:
    """The root E of new old⁻¹, for which E old Eᵀ = new in any state basis."""
    root = np.linalg.cholesky(old)
    inverse = np.linalg.inv(root)
    power, axes = np.linalg.eigh(inverse @ new @ inverse.mT)
    return root @ (axes * np.sqrt(np.abs(power))[:, None]) @ axes.mT @ inverse


class _DefaultLoss(str):
    """A default that can be told from the same word given."""


_OWN_LOSS = cast(Loss, _DefaultLoss("prediction"))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """How far the noise in the training data may have moved a model, to first order.

    It does not cover what the model class cannot describe. The state basis is held still, so single
    entries of the covariance depend on that basis, and the bands do not.

    Attributes:
        model: the model that it is about.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> data = lpv.studies.experiment(true, 0, snr_db=20)
        >>> found = lpv.identify(data, nx=2).uncertainty()
        >>> found.names[0], found.covariance.shape
        ('A[0, 0, 0]', (72, 72))
    """

    model: LPVSS
    _deviations: Matrices  # independent changes of one standard deviation, along a first axis
    _still: Sequence[int] = ()  # the scheduling signals that were never seen to move

    @property
    def names(self) -> list[str]:
        """The rows of `covariance`: "A[0, 0, 0]", …"""
        return [
            f"{name}{list(index)}"
            for name in PUBLIC_NAMES.values()
            for index in np.ndindex(getattr(self.model, name).shape)
        ]

    @property
    def covariance(self) -> np.ndarray:
        """Of the entries of A, B, C, D, K and the two offsets, in the user's units."""
        root = np.concat([M.reshape(len(M), M[0].size) for M in self._deviations], axis=1)
        return root.T @ root

    def output_band(
        self,
        u: ArrayLike | None,
        p: ArrayLike | None = None,
        *,
        x0: ArrayLike | None = None,
        level: float = 0.95,
    ) -> Band:
        """The band of the noise-free simulated output.

        If a scheduling signal stood still in each training record, the band also spans the models
        that differ only in how they answer a change of it.

        Args:
            u, p, x0: as for `LPVSS.simulate`.
            level: the probability that the band holds the true output at a sample.

        Returns:
            Three arrays shaped (time, ny).

        Raises:
            DataError: if a signal does not fit the model, or `level` is not a probability.

        Example:
            >>> true = lpv.studies.benchmark_system()
            >>> data = lpv.studies.experiment(true, 0, snr_db=20)
            >>> found = lpv.identify(data, nx=2).uncertainty()
            >>> found.output_band(data.u, data.p).high.shape
            (1000, 2)
        """
        samples = self.model._samples(u, p, None)
        for message in self.model._extrapolation(samples.p):
            warn(message)
        x0 = self.model._x0(x0)
        reach = deviations_for(level)
        centre, variance = jax.device_get(
            _output_variance(self.model, self._deviations, x0, self.model._expand(samples))
        )
        low, _, high = _around(centre, reach * np.sqrt(variance))
        if not (self._still and np.ptp(samples.p[:, self._still], axis=0).any()):
            return Band(low, centre, high)
        gaps = extreme_outputs(self.model, samples.u, samples.p, x0, self._still) - centre
        return Band(low + gaps.min(axis=0, initial=0), centre, high + gaps.max(axis=0, initial=0))

    def frequency_band(
        self, p: ArrayLike, omega: ArrayLike, *, level: float = 0.95
    ) -> tuple[Band, Band]:
        """The bands of the frozen response's magnitude, and of its phase in radians.

        Args:
            p, omega: as for `frequency_response`.
            level: the probability that a band holds the true value at a point.

        Returns:
            The two bands, of arrays shaped (points, frequencies, ny, nu).

        Raises:
            DataError: if `p` does not fit the model, or `level` is not a probability.

        Example:
            >>> true = lpv.studies.benchmark_system()
            >>> data = lpv.studies.experiment(true, 0, snr_db=20)
            >>> found = lpv.identify(data, nx=2).uncertainty()
            >>> found.frequency_band([0, 0], [0.1, 1, 3])[0].low.shape
            (1, 3, 2, 2)
        """
        mu = points_of(self.model, p)
        z = on_unit_circle(self.model, omega)
        reach = deviations_for(level)
        G = np.asarray(response(self.model, mu, z))
        phase = np.unwrap(np.angle(G), axis=1)
        back = np.exp(-1j * phase)
        along = np.zeros(G.shape)
        across = np.zeros(G.shape)
        for change in response_changes(self.model, mu, z, self._deviations):
            along += (back * change).real ** 2
            across += (back * change).imag ** 2
        gain = _around(abs(G), reach * np.sqrt(along))
        turn = reach * np.sqrt(across) / np.maximum(abs(G), 1e-300)
        return gain._replace(low=np.maximum(gain.low, 0)), _around(phase, turn)


def _around(centre: np.ndarray, half: np.ndarray) -> Band:
    return Band(centre - half, centre, centre + half)


@program
def _output_variance(
    model: LPVSS, deviations: Matrices, x0: Tensor, samples: Sample
) -> tuple[Array, Array]:
    """The simulated output, and its variance to first order."""

    def output(m: Matrices) -> Array:
        return model.replace(**from_matrices(m))._predictor.run(x0, samples, use_parallel(None))[1]

    centre, slope = jax.linearize(output, matrices(model))
    return centre, lax.scan(
        lambda total, change: (total + slope(change) ** 2, None), jnp.zeros_like(centre), deviations
    )[0]


def uncertainty(
    model: LPVSS,
    data: Data | Sequence[Data],
    *,
    focus: Loss = _OWN_LOSS,
    structure: Rules | None = None,
    x0: Beginning | None = None,
) -> Uncertainty:
    """The covariance of a fitted model's parameters, and confidence bands from it.

    Args:
        model: the model. Matrices that are exactly zero or constant count as known to be so.
        data: the record, or the list of records, that it was fitted to.
        focus: the loss that it was fitted with. If it is left out, it is the one that the model
            or its file records, or else "prediction".
        structure: the entries that were held, as for `identify`.
        x0: whether the records begin at "rest" or "free". By default, as their signals show.

    Returns:
        The covariance and the bands.

    Raises:
        DataError: if the records or an option do not fit the model.
        FitError: if the model is unstable on the records.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> data = lpv.studies.experiment(true, 0, snr_db=20)
        >>> lpv.uncertainty(lpv.refine(true, data).model, data).covariance.shape
        (72, 72)
    """
    given = check_state_space(model)._records(data)
    if focus is _OWN_LOSS:
        focus = model._provenance.loss if model._provenance else "prediction"
    check_choice("focus", focus, LOSSES)
    if model.p_limits is not None:
        given = [record.with_signals(p=model._held(record.p)) for record in given]
    experiment = screen_records(given).but(delays=model._delays).beginning(x0)
    return uncertainty_of(model, experiment, focus, structure)


def uncertainty_of(
    model: LPVSS, experiment: Experiment, focus: Loss, structure: Rules | None
) -> Uncertainty:
    m = matrices(jax.device_get(model))
    recording = experiment.recording(model.basis)
    rules = {**structure_of(m), **as_structure(structure, None)}
    problem = Problem(recording, model.nx, rules, focus)
    problem.check()
    problem = coordinates.scale_states(problem, m)
    fit = with_initial_states(problem, problem.point(m))
    if not np.isfinite(fit.nll):
        raise FitError(f"The model's {focus} is unstable on this record, so it has no covariance.")
    if fit.run.growth > GROWTH_LIMIT / 2:
        warn(
            f"The model's {focus} is at the edge of stability, where a fit stalls short of a "
            "minimum. The covariance assumes a minimum: try the other focus, a ridge or a lower nx."
        )
    gauge = problem.gauge(fit.point)
    white = focus == "prediction" and model.error_filter is None
    theta, x0 = deviations(fit.objective, fit.end, problem.free, gauge, white=white)
    if problem.shifts:
        # The state's origin is arbitrary. Tie it to where the first record began, as identify does.
        no_turn = np.zeros((len(x0), 1, model.nx, model.nx))
        theta = theta - basis_moves(problem.matrices(fit.point), no_turn, x0[:, None, :, None])

    # The units change by an affine map, whose linear part is read off with steps of size one.
    def in_user_units(theta: np.ndarray) -> Matrices:
        return problem.unscaled(Point(theta, fit.point.x0))[0]

    sizes = np.abs(theta).max(axis=1)[:, None, None, None] + 1e-300
    moved = [in_user_units(row / size.item()) for row, size in zip(theta, sizes, strict=True)]
    changes = jax.tree.map(
        lambda zero, *M: (np.stack(M) - zero) * sizes, in_user_units(0 * theta[0]), *moved
    )
    return Uncertainty(model, changes, still_signals(experiment.records))
