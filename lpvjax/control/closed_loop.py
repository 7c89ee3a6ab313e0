"""A control law in a loop with a plant of any kind."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.annotations import SameLibrary
from lpvjax.control.law import Law, fresh, stepped
from lpvjax.models.base import AbstractModel
from lpvjax.models.delays import DelayedPredictor
from lpvjax.models.lpvmax import LPVMAX
from lpvjax.models.predictor import Sample, Vector
from lpvjax.models.self_scheduled import SelfScheduled
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.models.stepping import State


class ClosedLoop(NamedTuple):
    """The signals of a loop, as a controller's `simulate` returns them.

    Attributes:
        u: the inputs that the controller set, without the load.
        y: the outputs that it was given, each measured before that sample's u acts.

    Example:
        >>> model = lpv.LPVSS(A=[[0.8]], B=[[1]], C=[[1]])
        >>> lpv.design_controller(model).simulate(model, np.ones(50)).y.shape
        (50, 1)
    """

    u: Float[SameLibrary, "time nu"]
    y: Float[SameLibrary, "time ny"]


class Scenario(NamedTuple):
    reference: Float[SameLibrary, "*time ny"]
    p: Float[SameLibrary, "*time np"]
    d: Float[SameLibrary, "*time nd"]
    load: Float[SameLibrary, "*time nu"]


def makes_p_for(plant: AbstractModel, law: Law) -> bool:
    """Whether the controller is to be scheduled by the signals that the plant computes."""
    return isinstance(plant, SelfScheduled) and plant.lpvss.np == law.model.np


@eqx.filter_jit
def closed_loop(law: Law, plant: Any, scenario: Scenario) -> ClosedLoop:
    """It begins with the plant at rest for the usual inputs."""
    scenario = jax.tree.map(jnp.asarray, scenario)
    usual = jnp.asarray(law.usual[law.model.nx :])
    runner = _Window(plant) if isinstance(plant, LPVMAX) else _Stepper(plant)

    def advance(carry: tuple, now: Scenario) -> tuple[tuple, ClosedLoop]:
        memory, state, applied = carry
        own_p = now.p[: plant.np]
        held = law.inputs(applied, now.d)
        y = runner.step(memory, held, own_p)[1]
        p = _scheduling(plant, memory, Sample(held, own_p)) if makes_p_for(plant, law) else now.p
        state, u = stepped(law, state, now.reference, p[: law.model.np], y, now.d)
        applied = u + now.load
        memory = runner.step(memory, law.inputs(applied, now.d), own_p)[0]
        return (memory, state, applied), ClosedLoop(u, y)

    memory = runner.at_rest(law.inputs(usual, scenario.d[0]), scenario.p[0, : plant.np])
    return lax.scan(advance, (memory, fresh(law, usual), usual), scenario)[1]


class _Stepper(NamedTuple):
    plant: AbstractStateSpace

    def at_rest(self, u: Vector, p: Vector) -> State:
        """A plant that has no rest, as an integrator may not, starts as its runs do."""
        x = self.plant.steady_state(u, p)
        return self.plant.reset(jnp.where(jnp.isnan(x), self.plant._rest, x))

    def step(self, state: State, u: Vector, p: Vector) -> tuple[State, Vector]:
        return self.plant.step(state, u, p)


class _Window(NamedTuple):
    """A moving average has no state but its last inputs and scheduling signals."""

    plant: LPVMAX

    def at_rest(self, u: Vector, p: Vector) -> Array:
        samples = 1 + max(self.plant.nb, len(u), len(p))
        return jnp.tile(jnp.append(u, p), (samples, 1))

    def step(self, past: Array, u: Vector, p: Vector) -> tuple[Array, Vector]:
        past = jnp.concatenate([past[1:], jnp.append(u, p)[None]])
        return past, self.plant.simulate(*jnp.split(past, np.array([len(u)]), axis=1))[-1]


def _scheduling(plant: Any, state: State, sample: Sample) -> Vector:
    x = state.x
    if isinstance(plant._predictor, DelayedPredictor):
        x, sample = plant._predictor.undelayed(x, sample)
    return plant._plant.scheduling(x, sample)
