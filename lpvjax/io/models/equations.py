"""A model's equations as plain data, from which an export writes them in another language."""

import itertools
from typing import NamedTuple

from lpvjax.data.checks import is_traced
from lpvjax.errors import DataError
from lpvjax.models.bases import PiecewiseLinear, Polynomial
from lpvjax.models.input_output import LPVIO
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.network import Network
from lpvjax.models.self_scheduled import SelfScheduled


class Variable(NamedTuple):
    """(p[signal] − centre) / scale, where p is within the model's limits."""

    signal: int
    centre: float
    scale: float


class Products(NamedTuple):
    """The one form of every built-in basis: each scheduling function is a product of variables."""

    variables: list[Variable]
    products: list[tuple[int, ...]]  # indices into the variables
    bounds: tuple[float, float] | None  # within which the variables are held


class Equations(NamedTuple):
    """`functions` take the measured p at each of its lags in turn, and then the network's."""

    model: LPVSS | SelfScheduled
    lpvss: LPVSS
    functions: Products
    network: Network | None = None
    output_lags: int = 0  # how many past outputs the network reads in place of x
    has_own_states: bool = True  # whether they are those of the model that the user gave


def equations_of(model: LPVSS | LPVIO | SelfScheduled) -> Equations:
    if is_traced(model):
        raise DataError("A model cannot be exported inside jit, grad or vmap.")
    if isinstance(model, SelfScheduled):
        if type(model.schedule) is not Network:
            raise DataError(
                "The model's schedule is your own function, which cannot be exported. Export "
                "model.lpvss, and pass the schedule's values to it as p."
            )
        return Equations(model, model.lpvss, products_of(model.lpvss), model.schedule, model.lags)
    if has_own_basis(model := as_lpvss(model)):
        raise DataError(
            "The model's basis is your own function, which cannot be exported. Export "
            "model.replace(basis=None, p_names=None, p_range=None, p_lags=None), and pass the "
            "function's values to it as p. Hold p within any p_limits first."
        )
    return Equations(model, model, products_of(model))


def has_own_basis(model: LPVSS) -> bool:
    return model.basis is not None and type(model.basis) not in (Polynomial, PiecewiseLinear)


def products_of(model: LPVSS) -> Products:
    basis, signals = model.basis or Polynomial(1), range(model.np * len(model.p_lags))
    if isinstance(basis, Polynomial):
        centre, scale = basis.centre or [0.0] * len(signals), basis.scale or [1.0] * len(signals)
        products = [
            factors
            for degree in range(1, basis.degree + 1)
            for factors in itertools.combinations_with_replacement(signals, degree)
        ]
        return Products(list(map(Variable, signals, centre, scale)), products, basis._bounds)
    assert isinstance(basis, PiecewiseLinear) and not isinstance(basis.knots, int)
    ramps = [
        Variable(signal, low, high - low)
        for signal, knots in enumerate(basis.knots)
        for low, high in itertools.pairwise(knots)
    ]
    return Products(ramps, [(ramp,) for ramp in range(len(ramps))], bounds=(0.0, 1.0))
