"""Records that begin at rest: their x0 is no unknown, but the model's own equilibrium."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lpvjax.annotations import Tensor
from lpvjax.models.predictor import AbstractPredictor, Sample
from lpvjax.numerics.batched import inverse_root
from lpvjax.numerics.levenberg import Quadratic
from lpvjax.records.recording import Recording

States = Float[Array, "records nx"]
Square = Float[Array, "records nx nx"]

_NEWTON_STEPS = 12
_FLOOR = 1e-15  # a pole whose squared distance from 1 is less integrates


class Rest(eqx.Module):
    """What drove each record before it began, and whether it had settled.

    An integrator rests anywhere. That of an affine model is put at zero, for its offsets to take
    up the rest. That of any other stays an unknown, as the charge of a cell does.
    """

    before: Sample
    holds: Bool[Tensor, " records"]
    is_affine: bool = eqx.field(static=True)

    @classmethod
    def of(cls, recording: Recording, centred: str, *, is_affine: bool = True) -> "Rest | None":
        """For the chunks that the recording lays out in these units."""
        r = recording
        if r.rests is None:
            return None
        u_scale, p_scale, _ = r.units(centred)
        u = np.array([r.rests.get(start, r.u[start]) for start in r.starts])
        before = Sample(u_scale.apply(u), p_scale.apply(r.functions[r.starts]))
        holds = r.laid_out(centred).padded(np.isin(r.starts, list(r.rests)))
        spare = [(0, len(holds) - len(u)), (0, 0)]
        return cls(jax.tree.map(lambda rows: np.pad(rows, spare, "edge"), before), holds, is_affine)

    def states(self, predictor: AbstractPredictor, x0: Array) -> States:
        """The nearest equilibria, by Newton's steps that are halved where they overshoot."""

        def advance(_: Array, carry: tuple) -> tuple:
            x, least, way = carry
            motion, gain, _ = self._linearised(predictor, x + way)
            size = (motion**2).sum(axis=1, keepdims=True)
            found = x + way, size, (gain @ motion[..., None])[..., 0]
            shorter = x, least, way / 2
            return jax.tree.map(lambda a, b: jnp.where(size < least, a, b), found, shorter)

        if self.is_affine:
            forcing, gain, _ = self._linearised(predictor, 0 * x0)
            settled = (gain @ forcing[..., None])[..., 0]
        else:
            start = x0, jnp.full((len(x0), 1), jnp.inf), 0 * x0
            settled = lax.fori_loop(0, _NEWTON_STEPS, advance, start)[0]
        return jnp.where(self.holds[:, None], settled, x0)

    def tied(self, quadratic: Quadratic, predictor: AbstractPredictor, x0: Array) -> Quadratic:
        """The model if x0 moves by G δθ + N δx0, with a border whose best δx0 is just that."""

        def step(theta: Array) -> Array:
            return jax.vmap(predictor.at(theta).step)(x0, self.before)[0]

        n, holds = len(predictor.theta), self.holds[:, None, None]
        _, gain, N = self._linearised(predictor, x0)
        G = jnp.where(holds, gain @ jax.jacfwd(step)(predictor.theta), 0.0)
        cross, own, gradient = jnp.split(quadratic.border, [n, n + x0.shape[1]], axis=2)
        weight = (1 + jnp.trace(own, axis1=1, axis2=2))[:, None, None]
        half = jnp.einsum("rxn,rxm->nm", G, cross + (own @ G + weight * G) / 2)
        eye = jnp.broadcast_to(jnp.eye(x0.shape[1]), own.shape)
        of_data = N @ jnp.concatenate([cross + own @ G, own @ N, gradient], axis=2)
        of_tie = weight * jnp.concatenate([-G, eye - N, 0 * gradient], axis=2)
        return Quadratic(
            quadratic.hessian + half + half.T,
            quadratic.gradient + jnp.einsum("rxn,rx->n", G, gradient[..., 0]),
            jnp.where(holds, of_data + of_tie, quadratic.border),
        )

    def _linearised(self, predictor: AbstractPredictor, x: Array) -> tuple[States, Square, Square]:
        """The step's change of x, the pseudo-inverse of I − A, and the projection on its kernel."""

        def step(x: Array, sample: Sample) -> tuple[Array, Array]:
            moved = predictor.step(x, sample)[0]
            return moved, moved

        A, moved = jax.vmap(jax.jacfwd(step, has_aux=True))(x, self.before)
        eye = jnp.eye(x.shape[1])[None]
        root = inverse_root((eye - A).mT @ (eye - A) + _FLOOR * eye)
        inverse = root.mT @ root
        return moved - x, inverse @ (eye - A).mT, (not self.is_affine) * _FLOOR * inverse
