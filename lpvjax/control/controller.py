"""A scheduled controller as its user meets it: one sample at a time."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from lpvjax.annotations import ArrayLike
from lpvjax.control.certificate import Certificate
from lpvjax.control.law import ControllerState, Law, fresh, stepped
from lpvjax.control.signals import check_state, reading
from lpvjax.devices import on_any_mesh
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.stepping import one_sample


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
        names = self.model.u_names
        return jax.device_put(fresh(self._law, one_sample("u", u, names, may_miss=names)))

    @on_any_mesh
    def step(
        self,
        state: ControllerState,
        reference: ArrayLike,
        p: ArrayLike | None,
        y: ArrayLike | None,
    ) -> tuple[ControllerState, Float[Array, " nu"]]:
        """One sample: measure y, call this, and apply u. It works under `jit`, and never warns.

        A reference or a p that is not finite is replaced by the last good one, and an infinite y is
        skipped. The new state's `had_bad_value` then says so.

        Args:
            state: from `reset`, or from the step before.
            reference: the wanted value of each output.
            p: the scheduling signals now. They are held within the certificate's box.
            y: the outputs, measured now and before the new input acts. So a model's D still
                passes the last input on. NaN is skipped, and so is None.

        Returns:
            The next state, and the inputs to apply now, which are finite and within their limits.

        Raises:
            DataError: if the state or a signal does not fit the model.

        Example:
            >>> model = lpv.LPVSS(A=[[0.8]], B=[[1]], C=[[1]])
            >>> controller = lpv.design_controller(model, settling_time=20, u_limits=(0, 1))
            >>> controller.step(controller.reset(), reference=100, p=None, y=0)[1].tolist()
            [1.0]
        """
        model = self.model
        check_state(state, fresh(self._law, np.zeros(model.nu)))
        return _stepped(
            self._law,
            state,
            reading("reference", reference, model.y_names),
            reading("p", p, model.p_names),
            reading("y", y, model.y_names, optional=model.y_names),
        )


_stepped = eqx.filter_jit(stepped)
