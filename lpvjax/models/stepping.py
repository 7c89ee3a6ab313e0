"""A model run one sample at a time, as in a real-time loop."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lpvjax.core.annotations import ArrayLike, InitialState, SameLibrary
from lpvjax.core.checks import as_real, is_traced, point_by_name
from lpvjax.core.errors import DataError
from lpvjax.models.predictor import Sample
from lpvjax.models.stateful import AbstractStateful


class State(NamedTuple):
    """All that a model remembers from one sample to the next.

    Attributes:
        x: the state, laid out as `x0` is.
        p_past: p at the lags 1, 2, … up to the longest of `p_lags`.
        started: whether a step has been taken. The first takes p to have stood still before it.
        v_past: the errors at the lags 1, 2, … of the model's `error_filter`, if it has one.
        begins_at_rest: present if the first step is to put x at the steady state of its u and p.
    """

    x: Float[Array, " states"]
    p_past: Float[Array, "lags np"]
    started: Bool[Array, ""]
    v_past: Float[Array, "errors ny"] | None = None
    begins_at_rest: Bool[Array, ""] | None = None


def p_memory(model: AbstractStateful) -> int:
    """How many past values of p the model must keep."""
    return max(getattr(model, "p_lags", (0,))) if model.np else 0


def reset(model: AbstractStateful, x0: InitialState) -> State:
    p_past = jnp.zeros((p_memory(model), model.np))
    F = model._error_filter
    v_past = None if F is None else jnp.zeros(F.shape[:2])
    state = State(jnp.asarray(model._rest), p_past, jnp.asarray(False), v_past)
    if isinstance(x0, str) and x0 == "rest":
        return state._replace(begins_at_rest=jnp.asarray(True))
    return state._replace(x=jnp.asarray(model._x0(x0)))


def step(
    model: AbstractStateful,
    state: State,
    u: ArrayLike | None,
    p: ArrayLike | None,
    y: ArrayLike | None,
) -> tuple[State, Float[Array, " ny"]]:
    if not isinstance(state, State):
        raise DataError(
            f"step takes the state that reset or step returned, not a {type(state).__name__}. "
            "To start from an array, call reset(x0)."
        )
    measured = None if y is None else one_sample("y", y, model.y_names, may_miss=model.y_names)
    sample = Sample(one_sample("u", u, model.u_names), one_sample("p", p, model.p_names), measured)
    if state.begins_at_rest is not None:
        state = state._replace(x=_x_from_rest(model, state, sample))
    return _step(model, state, sample)


def _x_from_rest(model: AbstractStateful, state: State, sample: Sample) -> Array:
    def steady() -> Array:
        return model._steady_state(sample.u, sample.p)

    if is_traced(state.started):
        return lax.cond(state.started, lambda: state.x, steady)
    return state.x if state.started else steady()


@eqx.filter_jit
def _step(
    model: AbstractStateful, state: State, sample: Sample
) -> tuple[State, Float[Array, " ny"]]:
    given = _shapes(state)
    needed = _shapes(reset(model, None))
    if given != needed:
        raise DataError(
            f"The state's arrays are shaped {given}, but this model's are {needed}. "
            "Take it from this model's reset, and use jax.vmap for a batch."
        )
    now = sample.p[None]
    history = jnp.concatenate([now, jnp.where(state.started, state.p_past, now)])
    functions = model._expand(sample._replace(p=history[::-1])).p[-1]
    sample = sample._replace(p=functions)
    state = state._replace(p_past=history[:-1], started=jnp.asarray(True))
    if state.v_past is None:
        x, y_hat = model._predictor.step(state.x, sample)
        return state._replace(x=x), y_hat
    predictor, _ = model._with_filter(state.x)
    both, y_hat = predictor.step(jnp.append(state.x, state.v_past), sample)
    x, v_past = jnp.split(both, [len(state.x)])
    return state._replace(x=x, v_past=v_past.reshape(-1, model.ny)), y_hat


def _shapes(state: State) -> list[tuple[int, ...]]:
    return [part.shape for part in (state.x, state.p_past, state.v_past) if part is not None]


def one_sample(
    name: str,
    value: ArrayLike | None,
    names: Sequence[str],
    *,
    may_miss: Collection[str] = (),
    must_be_finite: bool = True,
) -> Float[SameLibrary, " _"]:
    """One value a channel. Those in `may_miss` may be NaN, which None stands for."""
    is_optional = np.array([channel in may_miss for channel in names], dtype=bool)
    if value is None and is_optional.all():
        return np.full(len(names), np.nan)
    values = as_real(name, () if value is None else point_by_name(name, value, names))
    if values.ndim > 1 or values.size != len(names):
        given = "is missing" if value is None else f"has shape {values.shape}"
        raise DataError(f"{name} {given}, but a step takes one value for each of {list(names)}.")
    values = values.reshape(len(names))
    if is_traced(values) or not must_be_finite:
        return values
    if (np.isinf(values) | (np.isnan(values) & ~is_optional)).any():
        raise DataError(f"{name} must be finite, not {values.tolist()}.")
    return values
