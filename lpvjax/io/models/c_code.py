"""A model as C99. The code itself is in the two templates beside this file."""

import itertools

import numpy as np

from lpvjax.io.models.c_text import literal, region_lines, rendered
from lpvjax.io.models.equations import Equations, Variable
from lpvjax.io.models.single_precision import for_float
from lpvjax.models.lpvss import matrices
from lpvjax.models.stepping import p_memory


def model_texts(equations: Equations, name: str, precision: str) -> dict[str, str]:
    """The header and the source, by their file names."""
    region = region_lines(equations.model)
    if precision == "float":
        equations = for_float(equations)
    model, delays = equations.model, equations.lpvss.input_delay
    limits = equations.lpvss.p_limits
    fields = equations._asdict() | {
        "region_lines": region,
        "rest": np.asarray(model._rest),
        "p_memory": p_memory(model),
        "p_range": None if equations.lpvss.p_range is None else np.asarray(equations.lpvss.p_range),
        "lines": list(
            zip(itertools.accumulate(delays, initial=len(model._own_rest)), delays, strict=False)
        ),
        "p_limits": None if limits is None else np.asarray(limits),
        "F": None if (F := equations.lpvss.error_filter) is None else np.asarray(F),
        "matrices": _needed_terms(equations),
        "variables": [_variable(equations, v, precision) for v in equations.functions.variables],
    }
    return rendered("model", fields, name, precision)


def _needed_terms(equations: Equations) -> dict[str, np.ndarray]:
    """Each matrix up to its last term that is not zero. D and the offsets may be left out whole."""
    needed = {}
    for name, M in matrices(equations.lpvss)._asdict().items():
        M = np.asarray(M)
        if M.size and (M.any() or name in "ABCK"):
            needed[name] = M[: 1 + np.flatnonzero(M.any(axis=(1, 2))).max(initial=0)]
    return needed


def _variable(equations: Equations, variable: Variable, precision: str) -> str:
    """Its expression in the step function."""
    signals = [
        f"s->p_past[{lag - 1}][{channel}]" if lag else f"p[{channel}]"
        for lag in equations.lpvss.p_lags
        for channel in range(equations.model.np)
    ]
    signal, centre, scale = variable
    text = signals[signal] if signal < len(signals) else f"learned[{signal - len(signals)}]"
    if equations.lpvss.p_limits is not None:
        low, high = np.asarray(equations.lpvss.p_limits)[:, signal % equations.lpvss.np]
        text = f"held({text}, {literal(precision, low)}, {literal(precision, high)})"
    if (centre, scale) != (0, 1):
        literal(precision, 1 / scale)  # refuses a scale that would round to zero
        shift = f"{'-' if centre >= 0 else '+'} {literal(precision, abs(centre))}"
        text = f"({text} {shift}) / {literal(precision, scale)}"
    if equations.functions.bounds:
        low, high = equations.functions.bounds
        text = f"held({text}, {literal(precision, low)}, {literal(precision, high)})"
    return text
