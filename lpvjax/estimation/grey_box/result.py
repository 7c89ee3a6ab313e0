"""What `estimate` returns, and how well the data determine each parameter."""

import dataclasses
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from lpvjax.core.annotations import Focus, SameLibrary, Tensor
from lpvjax.data.faults import Fault
from lpvjax.data.scores import Scores
from lpvjax.estimation.grey_box.search import GreyBoxSearch, Stop
from lpvjax.estimation.pem.information import share_seen, sliding_gradients
from lpvjax.models.forecast import Forecasts
from lpvjax.models.grey_box import GreyBox

# The information about a direction, as a share of that about its parameters one at a time, below
# which it is rounding.
_NOTHING = 1e-13

# A parameter's variance is inflated by those that can stand in for it. Beyond the first factor it
# is not determined at all; beyond the second it is named if its 95 % interval also reaches zero.
_UNDETERMINED = 1e10
_CONFOUNDED = 100.0

_LINKED = 0.3  # the correlation at which two such parameters are in one group


class Precision(NamedTuple):
    deviation: Float[SameLibrary, " n"]
    correlation: Float[SameLibrary, "n n"]
    inflation: Float[SameLibrary, " n"]


def precision(search: GreyBoxSearch, stop: Stop, *, predicts: bool, spare: Any) -> Precision:
    """Of the parameters, with each x0 and K unknown too. `spare` is the share of values left over.

    Unless the errors are white, the scatter of the gradient over time corrects the covariance.
    """
    xp = search.xp
    predictor = stop.predictor
    n = len(stop.predictor.parameters.names)
    objective = search.objective(predictor)
    point = stop.end.point
    fitted = slice(None if predicts else n)
    data = jax.tree.map(xp.subtract, stop.end.quadratic, objective.prior.quadratic(point))
    ridge = 10 * _NOTHING * abs(data.x0_hessian.diagonal(axis1=1, axis2=2)) + 1e-15
    reduced, gains = data.eliminate_x0(ridge, search.free_x0)

    alone = data.hessian.diagonal()[fitted]
    unit = xp.where(alone > 0, alone, 1.0) ** -0.5
    power, axes = xp.linalg.eigh(reduced.hessian[fitted, fitted] * xp.outer(unit, unit))
    floored = xp.maximum(power, _NOTHING)
    inverse = (axes / floored[None]) @ axes.T

    def sandwich() -> Any:
        scores = sliding_gradients(objective, point, gains[..., :-1])[:, : len(unit)] * unit[None]
        # What is not determined has no gradient to scatter, and keeps its plain variance.
        known = (axes * ((power > 1 / _UNDETERMINED) / floored)[None]) @ axes.T
        scatter = (scores @ known).T @ (scores @ known) / share_seen(stop.run.errors, len(unit))
        return scatter + (inverse - known) * lost

    inflation = inverse.diagonal()
    lost = xp.outer(inflation > _UNDETERMINED, inflation > _UNDETERMINED)
    if search.traced:
        covariance = jax.lax.cond(stop.is_white, lambda: inverse, sandwich)
    else:
        covariance = inverse if stop.is_white else sandwich()
    spread = xp.sqrt(covariance.diagonal()[:n])
    deviation = spread * unit[:n] * predictor.size[:n] / xp.sqrt(spare)
    return Precision(
        xp.where(inflation[:n] > _UNDETERMINED, np.inf, deviation),
        xp.clip(covariance[:n, :n] / xp.outer(spread, spread), -1.0, 1.0),
        inflation[:n],
    )


def indistinguishable(
    names: Sequence[str], values: np.ndarray, found: Precision
) -> tuple[tuple[str, ...], ...]:
    """Groups of parameters that can stand in for each other. One alone does not show at all."""
    from scipy.sparse.csgraph import connected_components

    vague = np.flatnonzero((found.inflation > _CONFOUNDED) & (2 * found.deviation > abs(values)))
    links = abs(found.correlation[np.ix_(vague, vague)]) > _LINKED
    count, labels = connected_components(links) if len(vague) else (0, vague)
    groups = (vague[labels == label] for label in range(count))
    # A single parameter whose interval reaches zero may simply be zero.
    return tuple(
        tuple(names[k] for k in group)
        for group in groups
        if len(group) > 1 or np.isinf(found.deviation[group[0]])
    )


def sentences(groups: Sequence[Sequence[str]]) -> Iterator[str]:
    for *others, last in groups:
        if others:
            yield (
                f"The data cannot tell {', '.join(others)} and {last} apart: the rest can make up "
                "for a change of one. Hold one of them, or excite the plant so that they differ."
            )
        else:
            yield (
                f"The data do not determine {last}: it has no effect on the outputs, or none that "
                "the initial state cannot make up. Hold it, or give x0."
            )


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
