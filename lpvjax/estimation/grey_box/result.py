"""What `estimate` returns."""

import dataclasses
import textwrap
from typing import Any

import equinox as eqx
from jaxtyping import Float, Int

from lpvjax.annotations import Focus, SameLibrary, Tensor
from lpvjax.data.faults import Fault
from lpvjax.data.scores import Scores
from lpvjax.models.forecast import Forecasts
from lpvjax.models.grey_box import GreyBox


class Estimate(eqx.Module, Forecasts):
    """What `estimate` returns. Print it for a table.

    Attributes:
        model: the grey box, whose `equations` hold the estimates.
        deviation: the same equations, with the standard deviation in place of each parameter. It
            is zero for one that is held, and infinite for one that the data do not determine.
        names: those of the parameters that were estimated, such as "R" or "ocv[2]".
        values, deviations: their estimates and standard deviations, as vectors.
        correlation: that of their errors.
        indistinguishable: groups of names that the data cannot tell apart. A name alone has no
            effect of its own. Under `jit` there are none, and the deviations show the same.
        x0: the initial state of each record, or of each stretch between gaps.
        focus: the loss that was minimised.
        scores: those of its errors on the training data.
        steps: how many steps lead from the start to the estimates.
        status: how the descent ended, as a `Status`.
        warnings: the reasons to doubt the result.
        set_aside: the faulty samples, which were not fitted.
        baselines: for each record, the drift that was taken off its outputs; or None.

    Example:
        >>> import equinox as eqx
        >>> class Decay(eqx.Module):
        ...     a: np.ndarray
        ...     def __call__(self, x, u, p):
        ...         return self.a * x, x
        >>> start = lpv.GreyBox(Decay(np.array(0.9)), nx=1)
        >>> fit = lpv.estimate(start, lpv.Data(y=0.5 ** np.arange(9)), focus="simulation")
        >>> fit.names, fit.values.round(6), fit.x0.round(6)
        (('a',), array([0.5]), array([[1.]]))
    """

    model: GreyBox
    deviation: Any
    names: tuple[str, ...] = eqx.field(static=True)
    values: Float[Tensor, "*batch n"]
    deviations: Float[Tensor, "*batch n"]
    correlation: Float[Tensor, "*batch n n"]
    x0: Float[Tensor, "*batch records nx"]
    focus: Focus = eqx.field(static=True)
    scores: Scores
    steps: Int[SameLibrary, "*batch"]
    status: Int[SameLibrary, "*batch"]
    indistinguishable: tuple[tuple[str, ...], ...] = eqx.field(static=True, default=())
    warnings: tuple[str, ...] = eqx.field(static=True, default=())
    set_aside: tuple[Fault, ...] = ()
    _: dataclasses.KW_ONLY
    baselines: tuple[Tensor, ...] | None = None

    def __str__(self) -> str:
        if self.values.ndim > 1:
            return repr(self)
        width = max(map(len, self.names))
        rows = zip(self.names, self.values, self.deviations, strict=True)
        return "\n".join(
            [
                " " * width + f"{'estimate':>14}{'deviation':>12}",
                *(f"{name:{width}}{value:14.6g}{spread:12.2g}" for name, value, spread in rows),
                str(self.scores),
                *(textwrap.fill(doubt, 98, subsequent_indent="  ") for doubt in self.warnings),
            ]
        )
