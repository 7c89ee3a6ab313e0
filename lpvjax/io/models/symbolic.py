"""A model's step as a CasADi expression."""

import math
from types import ModuleType
from typing import Any

import numpy as np

from lpvjax.io.models.equations import Equations
from lpvjax.models.linear import plant
from lpvjax.models.lpvss import matrices
from lpvjax.models.stepping import p_memory


def casadi_function(equations: Equations, casadi: ModuleType) -> Any:
    def constant(array: Any) -> Any:
        """Sparse, so that the zeros of a delay line or of a constant matrix cost nothing."""
        return casadi.sparsify(casadi.DM(np.asarray(array, dtype=float)))

    model, functions, network = equations.model, equations.functions, equations.network
    lpvss, symbol = equations.lpvss._with_delay_states(), casadi.SX.sym
    x, u, p = symbol("x", model.nx), symbol("u", model.nu), symbol("p", model.np)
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

    known, terms = casadi.vertcat(x, *lines, u, 1), np.asarray(plant(matrices(lpvss)))
    both = sum(weight * (constant(M) @ known) for weight, M in zip(mu, terms, strict=True))
    ends = [0, model.nx, lpvss.nx, lpvss.nx + model.ny]
    x_next, lines_next, y = casadi.vertsplit(casadi.densify(both), ends)
    state = casadi.vertcat(x, *y_past, *lines, *p_past)
    following = casadi.vertcat(x_next, *[y, *y_past][:-1], lines_next, *history[:-1])
    return casadi.Function("step", [state, u, p], [following, y], ["x", "u", "p"], ["x_next", "y"])
