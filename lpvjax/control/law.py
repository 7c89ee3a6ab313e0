"""The control law: state feedback about a target, with an observer of a constant disturbance.

    innovation = y − C x̂ − D u(t − 1) − d − F ŵ
    u = clip(uₛ + K (x̂ − xₛ))
    x̂⁺ = A x̂ + B u + b + E ŵ + Lₓ innovation
    ŵ⁺ = ŵ + L_w innovation

(xₛ, uₛ) is the steady state that gives y = reference, under ŵ and at this p. ŵ sums the innovation,
which is the integral action. The observer is told the clipped u, so nothing winds up. With spare
inputs there are many such steady states, and the one nearest to that of the start is taken.

An input that is measured and not set enters the steady state and the observer beside the offsets.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lpvjax.control.signals import is_good
from lpvjax.core.annotations import SameLibrary, Tensor
from lpvjax.core.checks import namespace
from lpvjax.models.linear import frozen
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.predictor import Sample, Vector
from lpvjax.models.stepping import p_memory

# The share of its size by which an input at its limit may still move, while others take over.
_PINNED = 1e-3


class Law(eqx.Module):
    """The model, the gains and the bounds.

    Attributes:
        K: on the state as `x0` lays it out, with the inputs on their way.
        L: on [x̂; ŵ].
        EF: [E; F].
        box, limits: the lowest and the highest p, and u.
        usual: the [x; u] at which the plant works, for a start at which u is not known.
        usual_d: the measured disturbances there.
        sizes: the units in which a distance from that is measured.
        y_sizes: the units in which the outputs' errors are weighed.
        fed_forward: the places of the measured disturbances in the model's inputs. u is the rest.
        shares: whether spare inputs take over from one that is at its limit.
    """

    model: LPVSS
    K: Float[SameLibrary, "terms nu states"]
    L: Float[SameLibrary, "terms rows ny"]
    EF: Float[SameLibrary, "terms rows ny"]
    box: Float[SameLibrary, "2 np"]
    limits: Float[SameLibrary, "2 nu"]
    usual: Float[SameLibrary, " columns"]
    usual_d: Float[SameLibrary, " nd"]
    sizes: Float[SameLibrary, " columns"]
    y_sizes: Float[SameLibrary, " ny"]
    fed_forward: tuple[int, ...] = eqx.field(static=True)
    shares: bool = eqx.field(static=True)

    @property
    def controlled(self) -> tuple[int, ...]:
        return tuple(j for j in range(self.model.nu) if j not in self.fed_forward)

    def inputs(self, u: Vector, d: Vector) -> Vector:
        """Both, in the model's order."""
        by_place = dict(zip((*self.controlled, *self.fed_forward), (*u, *d), strict=True))
        return jnp.stack([by_place[j] for j in range(self.model.nu)])

    def without_limits(self) -> "Law":
        return dataclasses.replace(self, limits=no_limits(len(self.controlled)), shares=False)


class ControllerState(NamedTuple):
    """What a controller remembers from one sample to the next.

    Attributes:
        x: the estimate of the model's state, laid out as `x0` is.
        disturbance: ŵ.
        u: the last input. Before the first step it is NaN, unless `reset` was told it.
        p_past: p at the lags 1, 2, … up to the longest of `p_lags`.
        origin: the steady [x; u] of the start.
        reference, p, d: the last good values.
        started: whether the loop has been closed.
        had_bad_value: whether the last reference, p or d was not finite, or y infinite.
    """

    x: Float[SameLibrary, " states"]
    disturbance: Float[SameLibrary, " ny"]
    u: Float[SameLibrary, " nu"]
    p_past: Float[SameLibrary, "lags np"]
    origin: Float[SameLibrary, " columns"]
    reference: Float[SameLibrary, " ny"]
    p: Float[SameLibrary, " np"]
    d: Float[SameLibrary, " nd"]
    started: Bool[SameLibrary, ""]
    had_bad_value: Bool[SameLibrary, ""]


def no_limits(nu: int) -> Float[np.ndarray, "2 nu"]:
    return np.array([[-np.inf], [np.inf]]).repeat(nu, axis=1)


def fresh(law: Law, u: Float[Tensor, " nu"]) -> ControllerState:
    model = law.model
    return ControllerState(
        x=model._rest,
        disturbance=np.zeros(model.ny),
        u=u,
        p_past=np.zeros((p_memory(model), model.np)),
        origin=law.usual,
        reference=np.full(model.ny, np.nan),
        p=law.box.mean(axis=0),
        d=law.usual_d,
        started=np.asarray(False),
        had_bad_value=np.asarray(False),
    )


def control_step(
    law: Law, state: ControllerState, reference: Vector, p: Vector, y: Vector, d: Vector
) -> tuple[ControllerState, Vector]:
    """`io/models/controller.c.jinja` has the same four steps."""
    before, y = screen_signals(state, reference, p, y, d)
    state = lax.cond(before.started, lambda: before, lambda: begin(law, before, y))
    state = if_finite(law, advance(law, state, y), before)
    return state, state.u


def screen_signals(
    state: ControllerState, reference: Vector, p: Vector, y: Vector, d: Vector
) -> tuple[ControllerState, Vector]:
    """The state with this sample's reference, p and d where they are good; and y, or NaN.

    Until there has been a good reference, an output is to stay where it is.
    """
    is_usable = jnp.append(is_good(jnp.concatenate([reference, p, d])), is_good(y) | jnp.isnan(y))
    y = jnp.where(is_good(y), y, np.nan)
    last_reference = jnp.where(jnp.isnan(state.reference), y, state.reference)
    state = state._replace(
        reference=jnp.where(is_good(reference), reference, last_reference),
        p=jnp.where(is_good(p), p, state.p),
        d=jnp.where(is_good(d), d, state.d),
        had_bad_value=~is_usable.all(),
    )
    return state, y


def begin(law: Law, state: ControllerState, y: Vector) -> ControllerState:
    """The plant is taken to be at rest at this y, so that the loop closes without a bump."""
    model = law.model
    p = jnp.clip(state.p, *law.box)
    y = jnp.where(jnp.isnan(y), state.reference, y)
    M, offsets, EF = _steady_at(law, p, state.d)
    known = jnp.pad(y, (model.nx, 0)) - offsets
    needed = jnp.clip(_target(law, M, known, law.usual)[model.nx :], *law.limits)
    u = jnp.where(is_good(state.u), state.u, needed)
    unknowns = jnp.concatenate([M[:, : model.nx], EF], axis=1)
    solution = least_solution(unknowns, known - M[:, model.nx :] @ u, _column_sizes(law))
    x, disturbance = jnp.split(solution, [model.nx])
    return state._replace(
        x=_with_line(model, x, law.inputs(u, state.d)),
        disturbance=disturbance,
        u=u,
        p_past=jnp.broadcast_to(p[None], state.p_past.shape),
        origin=jnp.concatenate([x, u]),
        started=jnp.asarray(True),
    )


def advance(law: Law, state: ControllerState, y: Vector) -> ControllerState:
    """One sample. The new state's `u` is the input to apply."""
    model = law.model
    nx = model.nx
    p = jnp.clip(state.p, *law.box)
    history = jnp.concatenate([p[None], state.p_past])
    functions = model._functions(history[::-1])[-1]
    mu = jnp.append(1.0, functions)
    disturbed = frozen(law.EF, mu) @ state.disturbance

    M, offsets, EF = _steady_at(law, p, _d_when_u_acts(law, state))
    known = jnp.pad(state.reference, (nx, 0)) - offsets - EF @ state.disturbance
    target = _target(law, M, known, state.origin)
    x_target, u_target = jnp.split(target, [nx])
    x_target = _with_line(model, x_target, law.inputs(u_target, state.d))
    feedback = frozen(law.K, mu) @ (state.x - x_target)
    u = jnp.clip(u_target + feedback, *law.limits)

    _, y_hat = model._predictor.step(state.x, Sample(law.inputs(state.u, state.d), functions))
    y_hat += disturbed[nx:]
    correction = frozen(law.L, mu) @ (jnp.where(jnp.isnan(y), y_hat, y) - y_hat)
    x, _ = model._predictor.step(state.x, Sample(law.inputs(u, state.d), functions))
    x += jnp.pad(disturbed[:nx] + correction[:nx], (0, len(x) - nx))
    disturbance = state.disturbance + correction[nx:]
    return state._replace(x=x, disturbance=disturbance, u=u, p_past=history[:-1])


def if_finite(law: Law, state: ControllerState, before: ControllerState) -> ControllerState:
    """The state; or if it has overflowed or lacks a reference, a new start with u as it was."""
    is_finite = is_good(jnp.concatenate([state.x, state.disturbance, state.u])).all()
    last = jnp.where(is_good(before.u), before.u, law.usual[law.model.nx :])
    return state._replace(
        u=jnp.where(is_finite, state.u, jnp.clip(last, *law.limits)),
        started=is_finite,
        had_bad_value=state.had_bad_value | ~is_finite,
    )


def steady_terms(model: LPVSS) -> Float[Tensor, "terms rows columns"]:
    """[[A − I, B], [C, D]], which takes a steady [x; u] to [0; y], less the offsets."""
    xp = namespace(model)
    identity = np.eye(len(model.A))[0, :, None, None] * np.eye(model.nx)[None]
    A, B, C, D = map(xp.asarray, (model.A, model.B, model.C, model.D))
    return xp.block([[A - identity, B], [C, D]])


def least_solution(M: Float[Array, "rows columns"], b: Vector, sizes: Vector) -> Vector:
    """The w with M w = b that makes ‖w / sizes‖ least, by Gram-Schmidt on the rows.

    It takes no branch, so that it is the same few lines in C.
    """
    rows = M * sizes[None]
    steps = []
    while len(b):
        length = jnp.sqrt(rows[0] @ rows[0])
        direction = rows[0] / length
        distance = b[0] / length
        steps.append((direction, distance))
        overlaps = rows[1:] @ direction
        b = b[1:] - overlaps * distance
        rows = rows[1:] - jnp.outer(overlaps, direction)
    w = jnp.zeros(len(sizes))
    for direction, distance in reversed(steps):  # this order makes up for lost orthogonality
        w += (distance - direction @ w) * direction
    return w * sizes


def _steady_at(law: Law, p: Vector, d: Vector) -> tuple[Array, Vector, Array]:
    """`steady_terms` of the set inputs, the offsets with d, and [E; F], while p stands still."""
    model = law.model
    nx = model.nx
    mu = jnp.append(1.0, model._functions(p[None])[0])
    M = frozen(steady_terms(model), mu)
    offsets = mu @ jnp.concatenate([model.state_offset, model.output_offset], axis=1)
    for j, value in zip(law.fed_forward, d, strict=True):
        offsets += M[:, nx + j] * value
    M = jnp.column_stack([M[:, :nx], *(M[:, nx + j] for j in law.controlled)])
    return M, offsets, frozen(law.EF, mu)


def _d_when_u_acts(law: Law, state: ControllerState) -> Vector:
    """A disturbance with a longer dead time than u's is not to be countered before it arrives."""
    delays = law.model.input_delay
    ends = law.model.nx + np.cumsum(delays)
    of_u = max(delays[j] for j in law.controlled)
    values = [
        state.x[ends[j] - (delays[j] - of_u)] if delays[j] > of_u else now
        for j, now in zip(law.fed_forward, state.d, strict=True)
    ]
    return jnp.array(values, dtype=state.d.dtype)


def _target(law: Law, M: Float[Array, "rows columns"], b: Vector, near: Tensor) -> Vector:
    """[xₛ; uₛ]."""
    nx = law.model.nx
    target = least_solution(M, b - M @ near, law.sizes) + near
    for _ in range(len(law.controlled) * law.shares):
        allowed = jnp.concatenate([target[:nx], jnp.clip(target[nx:], *law.limits)])
        sizes = jnp.where(allowed == target, law.sizes, _PINNED * law.sizes)
        target = allowed + least_solution(M, b - M @ allowed, sizes)
    return target


def _column_sizes(law: Law) -> Vector:
    """Those of [x; ŵ]."""
    return jnp.pad(law.sizes[: law.model.nx], (0, law.model.ny), constant_values=1.0)


def _with_line(model: LPVSS, x: Vector, u: Vector) -> Vector:
    """With every input on its way at its value in u."""
    lines = (jnp.full(delay, value) for delay, value in zip(model.input_delay, u, strict=True))
    return jnp.concatenate([x, *lines])
