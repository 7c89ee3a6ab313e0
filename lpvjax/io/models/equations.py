"""A model's equations as plain data, and from those as a CasADi function or a .mat file."""

import io
import itertools
import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from lpvjax.core.checks import is_traced
from lpvjax.core.errors import DataError, warn
from lpvjax.models.bases import PiecewiseLinear, Polynomial
from lpvjax.models.input_output import LPVIO
from lpvjax.models.linear import plant
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS, matrices
from lpvjax.models.scheduled import Network
from lpvjax.models.self_scheduled import SelfScheduled
from lpvjax.models.stepping import p_memory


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
    model = as_lpvss(model)
    if has_own_basis(model):
        raise DataError(
            "The model's basis is your own function, which cannot be exported. Export "
            "model.replace(basis=None, p_names=None, p_range=None, p_lags=None), and pass the "
            "function's values to it as p. Hold p within any p_limits first."
        )
    return Equations(model, model, products_of(model))


def has_own_basis(model: LPVSS) -> bool:
    return model.basis is not None and type(model.basis) not in (Polynomial, PiecewiseLinear)


def products_of(model: LPVSS) -> Products:
    basis = model.basis or Polynomial(1)
    signals = range(model.np * len(model.p_lags))
    if isinstance(basis, Polynomial):
        centre = basis.centre or [0.0] * len(signals)
        scale = basis.scale or [1.0] * len(signals)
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


def casadi_function(equations: Equations, casadi: ModuleType) -> Any:
    def constant(array: Any) -> Any:
        """Sparse, so that the zeros of a delay line or of a constant matrix cost nothing."""
        return casadi.sparsify(casadi.DM(np.asarray(array, dtype=float)))

    model = equations.model
    functions = equations.functions
    network = equations.network
    lpvss = equations.lpvss._with_delay_states()
    symbol = casadi.SX.sym
    x = symbol("x", model.nx)
    u = symbol("u", model.nu)
    p = symbol("p", model.np)
    lines = [symbol(f"u_past_{k}", delay) for k, delay in enumerate(model._input_delay)]
    y_past = [symbol(f"y_{lag + 1}", model.ny) for lag in range(equations.output_lags)]
    p_past = [symbol(f"p_{lag + 1}", model.np) for lag in range(p_memory(model))]

    history = [p, *p_past]
    signals = [history[lag] for lag in lpvss.p_lags if model.np]
    if network is not None:
        acting = [line[0] if line.numel() else u[k] for k, line in enumerate(lines)]
        inputs = casadi.vertcat(*(y_past or [x]), *acting)
        hidden = casadi.tanh(
            constant(network.hidden_weight) @ inputs + constant(network.hidden_bias)
        )
        signals.append(constant(network.output_weight) @ hidden + constant(network.output_bias))
    scheduling = casadi.vertcat(*signals)
    if lpvss.p_limits is not None:
        lowest, highest = np.tile(lpvss.p_limits, len(lpvss.p_lags))
        scheduling = casadi.fmin(casadi.fmax(scheduling, lowest), highest)
    z = [(scheduling[signal] - centre) / scale for signal, centre, scale in functions.variables]
    if functions.bounds:
        low, high = functions.bounds
        z = [casadi.fmin(casadi.fmax(variable, low), high) for variable in z]
    mu = [1, *(math.prod(z[factor] for factor in factors) for factors in functions.products)]

    known = casadi.vertcat(x, *lines, u, 1)
    terms = np.asarray(plant(matrices(lpvss)))
    both = sum(weight * (constant(M) @ known) for weight, M in zip(mu, terms, strict=True))
    ends = [0, model.nx, lpvss.nx, lpvss.nx + model.ny]
    x_next, lines_next, y = casadi.vertsplit(casadi.densify(both), ends)
    state = casadi.vertcat(x, *y_past, *lines, *p_past)
    following = casadi.vertcat(x_next, *[y, *y_past][:-1], lines_next, *history[:-1])
    return casadi.Function("step", [state, u, p], [following, y], ["x", "u", "p"], ["x_next", "y"])


def mat_bytes(model: LPVSS) -> bytes:
    import scipy.io

    model = model._with_delay_states().innovation_form()._without_delays()
    if has_own_basis(model):
        held = "" if model.p_limits is None else f", held within {model.p_limits.T.tolist()}"
        warn(
            "A .mat file cannot hold your basis function, so the exported model is scheduled by "
            f"its {len(model.A) - 1} values. Compute them from {list(model.p_names)} in MATLAB"
            f"{held}."
        )
        names = [f"basis{term}" for term in range(1, len(model.A))]
        model = model.replace(basis=None, p_names=names, p_range=None)
    variables = {
        name: np.moveaxis(np.asarray(terms, dtype=float), 0, -1)
        for name, terms in matrices(model)._asdict().items()
    }
    variables |= _basis(model)
    for name in ("u_names", "p_names", "y_names"):
        variables[name] = np.array(getattr(model, name), dtype=object).reshape(-1, 1)
    for name in ("noise_covariance", "p_range"):
        value = getattr(model, name)
        variables[name] = np.asarray([] if value is None else value, dtype=float)
    no_limits = np.outer([-np.inf, np.inf], np.ones(model.np))
    variables["p_limits"] = no_limits if model.p_limits is None else np.asarray(model.p_limits)
    file = io.BytesIO()
    scipy.io.savemat(file, variables | {"Ts": model.dt or 1.0})
    return file.getvalue()


def _basis(model: LPVSS) -> dict[str, np.ndarray]:
    """μᵢ = Πⱼ clip((pⱼ − centreᵢⱼ) / scaleᵢⱼ) ^ powersᵢⱼ: one form for every built-in basis."""
    shape = (len(model.A), model.np)
    centre = np.zeros(shape)
    scale = np.ones(shape)
    powers = np.zeros(shape)
    functions = products_of(model)
    for term, factors in enumerate(functions.products, start=1):
        for signal, *place in (functions.variables[factor] for factor in factors):
            centre[term, signal], scale[term, signal] = place
            powers[term, signal] += 1
    clip = functions.bounds or (-np.inf, np.inf)
    return {"centre": centre, "scale": scale, "powers": powers, "clip": np.array(clip)}
