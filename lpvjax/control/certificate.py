"""What is proven of a controller's loop, and the tests of it along periodic paths of p.

The law's matrices are derivatives of the code that runs it. Along those paths they give a test
at many points, and no proof.
"""

import dataclasses
import itertools
import textwrap
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from lpvjax.analysis.lyapunov import radius
from lpvjax.control.cells import Box, at
from lpvjax.control.law import Law, advance, fresh
from lpvjax.core.annotations import Tensor
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.stepping import p_memory

NOT_COVERED = (
    "It does not cover inputs at their limits, missing outputs, p outside the box, or a plant that "
    "differs from the model."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """The proof that a loop decays at a rate over a box of p, however fast p moves. Print it.

    Take two runs of the model under the controller, with the same p, d and reference. Let s be the
    difference of their [x; x − x̂; −ŵ], where the first x has the set inputs on their way, as `x0`
    has. Then each sample leaves at most `rate` of √(sᵀ P s). Once p and the reference stand still,
    the error of y goes to zero at that rate. Saturation, missing outputs and model error are not
    covered.

    Attributes:
        rate: exp(−4 / n), where n is the number of samples in `settling_time` after the dead time.
        settling_time: that which was asked for, or else about the shortest that can be proven. It
            is in the unit of the model's `dt`, or in samples if it has none.
        low, high: the box.
        P: the Lyapunov matrix of the whole loop.
        peak_sensitivity: the most that the loop amplifies a disturbance of y at any frequency,
            among frozen values of p. An error of the model below its inverse is tolerated there.
        stable_with_rivals: for each rival that the model's band rests on, whether the loop with it
            decays with p frozen at points of the box and jumping between its corners. It is a
            test, and no proof.
        is_stable_alone: whether the controller has no pole outside the unit circle at those points.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.8]], [[0.1]]], B=[[1]], C=[[1]], p_range=[[-1], [1]])
        >>> round(lpv.design_controller(model, settling_time=20).certificate.rate, 3)
        0.819
    """

    rate: float
    settling_time: float
    low: Float[np.ndarray, " np"]
    high: Float[np.ndarray, " np"]
    P: Float[np.ndarray, "n n"]
    peak_sensitivity: float
    stable_with_rivals: tuple[bool, ...]
    is_stable_alone: bool
    _p_names: tuple[str, ...]

    def __repr__(self) -> str:
        ranges = " and ".join(
            f"{name} in [{low:.4g}, {high:.4g}]"
            for name, low, high in zip(self._p_names, self.low, self.high, strict=True)
        )
        where = f", for {ranges}, however fast p moves" if ranges else ""
        sentences = [
            f"The loop decays at the rate {self.rate:.6g} a sample, which is a settling time of "
            f"{self.settling_time:g}{where}.",
            NOT_COVERED,
            f"The peak sensitivity is {self.peak_sensitivity:.3g}.",
        ]
        if not self.is_stable_alone:
            sentences.append("The controller is unstable by itself.")
        rivals = self.stable_with_rivals
        if rivals:
            sentences.append(f"In tests it is stable with {sum(rivals)} of {len(rivals)} rivals.")
        return textwrap.fill(f"certified: {' '.join(sentences)}", 98, subsequent_indent="  ")


_PERIOD = 16
_HOLDS = (1, 2, 8)  # of p at one corner, before it jumps to another
_MOST_CORNERS = 8
_STILL_POINTS = 32

FREQUENCIES = np.r_[np.geomspace(1e-6, 0.1, 120), np.linspace(0.11, np.pi, 150)]  # rad/sample

Paths = Float[np.ndarray, "paths period np"]


class PathSystem(NamedTuple):
    """x⁺ = A x + B u and y = C x, at each sample of each path."""

    A: Float[np.ndarray, "paths period n n"]
    B: Float[np.ndarray, "paths period n inputs"]
    C: Float[np.ndarray, "paths period outputs n"]


def paths_in(box: Box) -> Paths:
    """First those in which p stands still, and then those in which it jumps between two corners."""
    rng = np.random.default_rng(0)
    corners = np.array(list(itertools.product(*box.T)))
    corners = rng.permutation(corners)[:_MOST_CORNERS]
    strata = np.tile(np.linspace(0, 1, _STILL_POINTS - len(corners))[:, None], box.shape[1])
    inside = box[0] + (box[1] - box[0]) * rng.permuted(strata, axis=0)
    still = np.repeat(np.r_[corners, inside][:, None], _PERIOD, axis=1)
    jumping = [
        np.array(pair)[np.arange(_PERIOD) // hold % 2]
        for pair in itertools.combinations(corners, 2)
        for hold in _HOLDS
    ]
    return np.array([*still, *jumping])


def linear_law(law: Law, paths: Paths) -> PathSystem:
    """From y to u, without limits. Its state is [x̂; ŵ; the last u]."""
    history = _at_lags(paths, range(1 + p_memory(law.model)))
    A, B, _ = jax.device_get(_slopes(law.without_limits(), history))
    ny = law.model.ny
    return PathSystem(A, B[..., ny : 2 * ny], A[:, :, -len(law.controlled) :])


def frozen_law(law: Law, p: Float[np.ndarray, " np"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, B and b of c⁺ = A c + B [reference; y; d] + b, for the same c, which ends in u."""
    history = np.tile(p, (1, 1, 1 + p_memory(law.model), 1))
    A, B, b = jax.device_get(_slopes(law.without_limits(), history))
    return A[0, 0], B[0, 0], b[0, 0]


def linear_plant(model: LPVSS, paths: Paths) -> PathSystem:
    """Its state is [x; the last u], since y is measured before the new input acts."""
    lagged = _at_lags(paths, model.p_lags)
    shape = paths.shape[:2]
    mu = np.asarray(model._without_delays().mu(lagged.reshape(np.prod(shape), -1))).reshape(
        *shape, -1
    )
    model = model._with_delay_states()
    A, B, C, D = (at(np.asarray(M), mu) for M in (model.A, model.B, model.C, model.D))
    remembered = np.broadcast_to(np.eye(model.nu), (*shape, model.nu, model.nu))
    return PathSystem(
        np.pad(A, [(0, 0), (0, 0), (0, model.nu), (0, model.nu)]),
        np.concat([B, remembered], axis=2),
        np.concat([C, D], axis=3),
    )


def loop(plant: PathSystem, law: PathSystem) -> Float[np.ndarray, "paths period n n"]:
    """In the plant's state and then the law's."""
    return np.block([[plant.A, plant.B @ law.C], [law.B @ plant.C, law.A]])


@np.errstate(all="ignore")
def growth(plant: PathSystem, law: PathSystem) -> float:
    """The most that a sample leaves of the loop's state, in the long run, along any path."""
    steps = loop(plant, law).swapaxes(0, 1)
    product = steps[0]
    for step in steps[1:]:
        product = step @ product
    return float(radius(product).max() ** (1 / _PERIOD)) if np.isfinite(product).all() else np.inf


def is_stable_alone(law: PathSystem) -> bool:
    """With the loop open and p still. The integral action has its poles at 1, up to rounding."""
    return bool(radius(law.A[:_STILL_POINTS, 0]).max() < 1 + 1e-5)


class Rejection(NamedTuple):
    """How a loop treats disturbances while p stands still, in the sizes of the signals."""

    sensitivity: Complex[np.ndarray, "points frequencies ny ny"]  # from a disturbance of y to y
    of_loads: Complex[np.ndarray, "points frequencies ny nu"]  # from one of u

    @property
    def peak(self) -> float:
        return float(np.linalg.norm(self.sensitivity, 2, axis=(2, 3)).max())

    @property
    def load_error(self) -> float:
        """The summed squares of y after a step in each load, by Parseval's theorem."""
        power = np.sum(abs(self.of_loads) ** 2, axis=(2, 3)).mean(axis=0)
        return float(np.trapezoid(power / (2 * np.sin(FREQUENCIES / 2)) ** 2, FREQUENCIES) / np.pi)


def rejection(
    plant: PathSystem, law: PathSystem, u_sizes: np.ndarray, y_sizes: np.ndarray
) -> Rejection:
    still = np.s_[:_STILL_POINTS, 0]
    A = loop(plant, law)[still]
    of_y = np.pad(law.B[still], [(0, 0), (plant.A.shape[2], 0), (0, 0)]) * y_sizes
    of_u = np.pad(plant.B[still], [(0, 0), (0, law.A.shape[2]), (0, 0)]) * u_sizes
    B = np.concat([of_y, of_u], axis=2)
    C = np.pad(plant.C[still], [(0, 0), (0, 0), (0, law.A.shape[2])]) / y_sizes[:, None]
    identity = np.eye(A.shape[1])
    responses = [C @ np.linalg.solve(z * identity - A, B) for z in np.exp(1j * FREQUENCIES)]
    fed_back, of_loads = np.split(np.stack(responses, axis=1), [len(y_sizes)], axis=3)
    return Rejection(np.eye(len(y_sizes)) + fed_back, of_loads)


def _at_lags(paths: Paths, lags: range | tuple[int, ...]) -> np.ndarray:
    """(paths, period, lags, np)."""
    return np.stack([np.roll(paths, lag, axis=1) for lag in lags], axis=2)


@eqx.filter_jit
def _slopes(law: Law, history: Float[Tensor, "paths period lags np"]) -> tuple[Array, Array, Array]:
    model = law.model
    ends = np.cumsum([len(model._rest), model.ny, len(law.controlled)])

    def following(c: Array, signals: Array, p: Array) -> Array:
        x, disturbance, u = jnp.split(c, ends[:2])
        reference, y, d = jnp.split(signals, [model.ny, 2 * model.ny])
        state = fresh(law, u)._replace(x=x, disturbance=disturbance, reference=reference, d=d)
        return jnp.concatenate(advance(law, state._replace(p=p[0], p_past=p[1:]), y)[:3])

    def slopes(p: Array) -> tuple[Array, Array, Array]:
        origin = jnp.zeros(ends[-1]), jnp.zeros(2 * model.ny + len(law.fed_forward)), p
        A, B = jax.jacfwd(following, argnums=(0, 1))(*origin)
        return A, B, following(*origin)

    return jax.vmap(jax.vmap(slopes))(jnp.asarray(history))
