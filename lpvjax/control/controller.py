"""A scheduled controller as its user meets it: one sample at a time, or in a whole loop."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvjax.control.certificate import Certificate
from lpvjax.control.law import ControllerState, Law, control_step, fresh
from lpvjax.control.signals import check_state, reading
from lpvjax.core.annotations import ArrayLike, SameLibrary, Tensor
from lpvjax.core.checks import as_real, as_signals, by_name, is_traced, namespace
from lpvjax.core.devices import on_any_mesh
from lpvjax.core.errors import DataError, warn
from lpvjax.data.record import SAMPLE_TIME_SLACK
from lpvjax.models.base import AbstractModel
from lpvjax.models.delays import DelayedPredictor
from lpvjax.models.grey_box import GreyBox
from lpvjax.models.lpvmax import LPVMAX
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.predictor import Sample, Vector
from lpvjax.models.self_scheduled import SelfScheduled
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.models.stepping import State, one_sample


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
        state, u = control_step(law, state, now.reference, p[: law.model.np], y, now.d)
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
        x, sample = plant._predictor.without_line(x, sample)
    return plant._plant.scheduling(x, sample)


class Controller(eqx.Module):
    """Gain-scheduled output feedback with integral action, as `design_controller` returns it.

    Attributes:
        certificate: what is proven of its loop with the model.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.8]], [[0.1]]], B=[[1]], C=[[1]], p_range=[[-1], [1]])
        >>> controller = lpv.design_controller(model, settling_time=20)
        >>> plant, state = model.reset(), controller.reset()
        >>> for _ in range(30):
        ...     state, u = controller.step(state, reference=2, p=0.5, y=plant.x)
        ...     plant, y = model.step(plant, u, p=0.5)
        >>> round(float(y[0]), 2)
        2.0
    """

    certificate: Certificate = eqx.field(static=True)
    _law: Law

    @property
    def model(self) -> LPVSS:
        """The model that it was designed for."""
        return self._law.model

    @property
    def u_names(self) -> tuple[str, ...]:
        """The inputs that it sets."""
        return tuple(self.model.u_names[j] for j in self._law.controlled)

    @property
    def disturbances(self) -> tuple[str, ...]:
        """The inputs that it is told, in the order of `d`."""
        return tuple(self.model.u_names[j] for j in self._law.fed_forward)

    def reset(self, u: ArrayLike | None = None) -> ControllerState:
        """The state from which `step` begins. The first step takes the plant to be at rest.

        Args:
            u: the inputs that are applied until then, for a start without a bump. By default
                those nearest their usual values with which the model would rest at the first y.
                Spare inputs move as little as they can from these.

        Returns:
            A tree of arrays.

        Raises:
            DataError: if `u` does not fit the model.

        Example:
            >>> model = lpv.LPVSS(A=[[0.8]], B=[[1]], C=[[1]])
            >>> controller = lpv.design_controller(model, settling_time=20)
            >>> state, u = controller.step(controller.reset(u=3), reference=7, p=None, y=7)
            >>> round(float(u[0]), 6)
            3.0
        """
        names = self.u_names
        return jax.device_put(fresh(self._law, one_sample("u", u, names, may_miss=names)))

    @on_any_mesh
    def step(
        self,
        state: ControllerState,
        reference: ArrayLike,
        p: ArrayLike | None,
        y: ArrayLike | None,
        d: ArrayLike | None = None,
    ) -> tuple[ControllerState, Float[Array, " nu"]]:
        """One sample: measure y, call this, and apply u. It works under `jit`, and never warns.

        A reference, p or d that is not finite is replaced by the last good one, and an infinite y
        is skipped. The new state's `had_bad_value` then says so.

        Args:
            state: from `reset`, or from the step before.
            reference: the wanted value of each output.
            p: the scheduling signals now. They are held within the certificate's box.
            y: the outputs, measured now and before the new input acts. So a model's D still
                passes the last input on. NaN is skipped, and so is None.
            d: the measured `disturbances` now, if it has any.

        Returns:
            The next state, and the inputs that it sets, which are finite and within their limits.

        Raises:
            DataError: if the state or a signal does not fit the model.

        Example:
            >>> model = lpv.LPVSS(A=[[0.8]], B=[[1]], C=[[1]])
            >>> controller = lpv.design_controller(model, settling_time=20, u_limits=(0, 1))
            >>> controller.step(controller.reset(), reference=100, p=None, y=0)[1].tolist()
            [1.0]
        """
        model = self.model
        check_state(state, fresh(self._law, np.zeros(len(self.u_names))))
        return _stepped(
            self._law,
            state,
            reading("reference", reference, model.y_names),
            reading("p", p, model.p_names),
            reading("y", y, model.y_names, optional=model.y_names),
            reading("d", d, self.disturbances),
        )

    @on_any_mesh
    def simulate(
        self,
        plant: AbstractModel | Any,
        reference: ArrayLike,
        p: ArrayLike | None = None,
        d: ArrayLike | None = None,
        load: ArrayLike | None = None,
    ) -> ClosedLoop:
        """Close the loop on a plant, without noise. It works under `jit`, `vmap` and `grad`.

        The plant begins at rest, for the first p and d and the inputs' means in the model's data.
        Each signal is (time, channel), or one value a channel that holds throughout.

        Args:
            plant: a model of any kind with the same signals, or the result of a fit. It may lack p.
            reference: the wanted outputs.
            p: the scheduling signals. A self-scheduled plant gives the controller those that it
                computes, and takes only its measured ones here.
            d: the measured `disturbances`, if it has any.
            load: what is added to the inputs that it sets, unknown to it.

        Returns:
            Its `u` and `y`.

        Raises:
            DataError: if the plant or a signal does not fit the controller.

        Example:
            >>> model = lpv.LPVSS(A=[[0.8]], B=[[1]], C=[[1]])
            >>> run = lpv.design_controller(model).simulate(model, np.full(90, 5), load=3)
            >>> run.y[-1].round(3).tolist(), run.u[-1].round(3).tolist()
            ([5.0], [-2.0])
        """
        plant = self._as_plant(getattr(plant, "model", plant))
        takes_own_p = makes_p_for(plant, self._law) or not self.model.np
        channels = {
            "reference": (reference, self.model.y_names),
            "p": (p, plant.p_names if takes_own_p else self.model.p_names),
            "d": (d, self.disturbances),
            "load": (0.0 if load is None else load, self.u_names),
        }
        run = closed_loop(self._law, plant, Scenario(*_signals(channels)))
        if not is_traced(run) and not np.isfinite(np.asarray(run.y)[-1]).all():
            warn("The simulation overflowed: the loop is unstable with this plant.")
        return run

    def _as_plant(self, plant: object) -> AbstractModel:
        model = self.model
        if not isinstance(plant, AbstractModel):
            raise DataError(f"The plant is a model, not a {type(plant).__name__}.")
        if isinstance(plant, GreyBox):
            plant = plant._with_names(**model.labels)
            plant = plant.replace(dt=model.dt) if plant.continuous and not plant.dt else plant
        shares_p = plant.np and model.np and not makes_p_for(plant, self._law)
        for role in ("u_names", "y_names", *["p_names"] * bool(shares_p)):
            ours = getattr(model, role)
            theirs = getattr(plant, role)
            if len(ours) != len(theirs) or (ours != theirs and set(ours) == set(theirs)):
                raise DataError(
                    f"The controller's model has {role} = {list(ours)}, but the plant has "
                    f"{list(theirs)}. They must be the same signals, in the same order."
                )
        if plant.dt and model.dt and abs(plant.dt / model.dt - 1) > SAMPLE_TIME_SLACK:
            raise DataError(f"The controller has dt = {model.dt:g}, but the plant {plant.dt:g}.")
        return plant


def _signals(channels: Mapping[str, tuple[Any, Sequence[str]]]) -> list[Tensor]:
    """Of one length, with the constants repeated."""
    constants = {}
    varying = {}
    for name, (value, names) in channels.items():
        array = as_real(name, () if value is None else by_name(name, value, names))
        if array.ndim == 0 and names:
            constants[name] = namespace(array).full(len(names), array)
        elif array.ndim < 2 and (len(names) != 1 or array.size < 2):
            constants[name] = one_sample(name, value, names)
        else:
            varying[name] = array
    if not varying:
        raise DataError("Give the reference for each sample: nothing sets the length of the run.")
    length = max(map(len, varying.values()))
    repeated = {name: namespace(row).tile(row, (length, 1)) for name, row in constants.items()}
    signals = as_signals({name: (varying | repeated)[name] for name in channels})
    for (name, (_, names)), signal in zip(channels.items(), signals, strict=True):
        if signal.shape[1] != len(names):
            raise DataError(f"{name} has {signal.shape[1]} channels, and not {list(names)}.")
    return signals


_stepped = eqx.filter_jit(control_step)
