"""A small JAX function as straight-line C, one statement for each operation on a number.

That is how a model's derivatives and a user's own functions reach C. An array is a NumPy array of
objects here, each of them a number or a `Symbol`. What is constant is worked out at once. An
integer that depends on a signal is held as a real number.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from lpvjax.core.errors import DataError
from lpvjax.core.threads import enable_x64
from lpvjax.io.models.c_text import literal

# {f} is the suffix of a function of floats.
_FUNCTIONS = (
    "acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor lgamma log "
    "log1p sin sinh sqrt tan tanh"
)
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_OPERATORS = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "div": "/"}
_LOGIC = {"and": "&&", "or": "||"}
_ELEMENTWISE = {
    **{name: name + "{f}({0})" for name in _FUNCTIONS.split()},
    **{name: "{0} " + sign + " {1}" for name, sign in (_COMPARISONS | _OPERATORS | _LOGIC).items()},
    "abs": "fabs{f}({0})",
    "atan2": "atan2{f}({0}, {1})",
    "is_finite": "isfinite({0}) != 0",
    "logistic": "1 / (1 + exp{f}(-{0}))",
    "max": "{0} > {1} || isnan({0}) ? {0} : {1}",
    "min": "{0} < {1} || isnan({0}) ? {0} : {1}",
    "neg": "-{0}",
    "not": "!{0}",
    "one_minus_square": "(1 - {0}) * (1 + {0})",
    "pow": "pow{f}({0}, {1})",
    "rem": "fmod{f}({0}, {1})",
    "round": "round{f}({0})",
    "round_to_even": "nearbyint{f}({0})",
    "rsqrt": "1 / sqrt{f}({0})",
    "select_n": "{0} ? {2} : {1}",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    "square": "{0} * {0}",
    "trunc": "trunc{f}({0})",
    "xor": "!{0} != !{1}",
}
_REDUCTIONS = {
    "reduce_sum": ("add", 0.0),
    "reduce_prod": ("mul", 1.0),
    "reduce_max": ("max", -math.inf),
    "reduce_min": ("min", math.inf),
    "reduce_and": ("and", True),
    "reduce_or": ("or", False),
}

# What only moves numbers about, and which of its operands it moves. The others are indices.
_MOVES = {
    **dict.fromkeys(["pad", "stack"], slice(None)),
    **dict.fromkeys(["dynamic_slice", "gather", "rev", "split", "tile", "unstack"], slice(1)),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Symbol:
    """A variable of the C code, whose value is the `form` filled in with the `operands`."""

    form: str
    operands: tuple = ()
    is_bool: bool = False


def statements(
    function: Callable[..., Any], inputs: Mapping[str, int], outputs: Sequence[str], precision: str
) -> str:
    """C that reads the arrays named in `inputs`, of those lengths, and then writes the `outputs`.

    The function takes one vector for each input, and returns one array for each output.
    """
    arguments = [
        _objects([Symbol(f"{name}[{i}]") for i in range(length)]) for name, length in inputs.items()
    ]
    with enable_x64(True):  # or else every coefficient would be rounded
        traced = jax.make_jaxpr(function)(*map(np.zeros, inputs.values()))
        results = _evaluate(traced, arguments)
    _symbol.cache_clear()
    assignments = [
        (f"{name}[{i}]", value)
        for name, result in zip(outputs, results, strict=True)
        for i, value in enumerate(_objects(result).ravel())
        if getattr(value, "form", None) != f"{name}[{i}]"
    ]
    names: dict[Symbol, str] = {}

    def text(value: Any) -> str:
        if isinstance(value, Symbol):
            return names[value]
        if isinstance(value, bool):
            return str(int(value))
        if math.isnan(value):
            return "(real)NAN"
        number = "(real)INFINITY" if math.isinf(value) else literal(precision, abs(value))
        return f"(-{number})" if value < 0 else number

    lines = []
    suffix = "f" if precision == "float" else ""
    for symbol in _in_order([value for _, value in assignments]):
        expression = symbol.form.format(*map(text, symbol.operands), f=suffix)
        names[symbol] = f"t{len(names)}"
        lines.append(f"const {'int' if symbol.is_bool else 'real'} {names[symbol]} = {expression};")
    lines += [f"{target} = {text(value)};" for target, value in assignments]
    return "\n".join(" " * 4 + line for line in lines)


def _in_order(values: list) -> list[Symbol]:
    """The symbols that these values need, each after its operands."""
    ordered: dict[Symbol, None] = {}
    waiting = [value for value in reversed(values) if isinstance(value, Symbol)]
    while waiting:
        missing = [v for v in waiting[-1].operands if isinstance(v, Symbol) and v not in ordered]
        waiting += reversed(missing)
        if not missing:
            ordered[waiting.pop()] = None
    return list(ordered)


def _evaluate(program: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    jaxpr = getattr(program, "jaxpr", program)
    constants = map(np.asarray, getattr(program, "consts", ()))
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> np.ndarray:
        return np.asarray(variable.val) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        if not equation.outvars:  # as when an empty array is unpacked
            continue
        results = _apply(equation, [read(variable) for variable in equation.invars])
        for variable, result in zip(equation.outvars, results, strict=True):
            array = result if isinstance(result, np.ndarray) else _objects(result)
            is_symbolic = array.dtype == object and any(isinstance(v, Symbol) for v in array.flat)
            known[variable] = array if is_symbolic else array.astype(variable.aval.dtype)
    return [read(variable) for variable in jaxpr.outvars]


def _apply(equation: Any, operands: list[np.ndarray]) -> Sequence[Any]:
    """The results of one of JAX's primitive operations."""
    name = equation.primitive.name
    options = equation.params
    result = equation.outvars[0].aval
    if name in ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"):
        return _evaluate(options.get("jaxpr") or options["call_jaxpr"], operands)
    moved = _rearrange(name, options, operands, result.shape)
    if moved is not None:
        return [moved]
    if all(operand.dtype != object for operand in operands):
        return _bound(equation, operands)
    if name in _MOVES:
        return _move(equation, operands)
    if name in _REDUCTIONS:
        return [_reduce(*_REDUCTIONS[name], operands[0], options["axes"])]
    if name == "dot_general":
        return [_product(operands[0], operands[1], *options["dimension_numbers"])]
    if name == "integer_pow":
        return [_elementwise("pow", operands[0], float(options["y"]))]
    kind = equation.invars[0].aval.dtype.kind
    if name == "convert_element_type":
        return [_convert(operands[0], kind, result.dtype.kind)]
    if name == "round" and options["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        name = "round_to_even"
    if name == "clamp":
        return [_elementwise("min", _elementwise("max", *operands[1::-1]), operands[2])]
    if name in (*_LOGIC, "not", "xor") and kind != "b":
        raise _unknown("the bits of an integer")
    if name not in _ELEMENTWISE or (name == "select_n" and len(operands) != 3):
        raise _unknown(f"JAX's {name}")
    values = _elementwise(name, *operands)
    return [_elementwise("trunc", values) if name == "div" and kind != "f" else values]


def _convert(values: np.ndarray, kind: str, to: str) -> np.ndarray:
    """Between NumPy's kinds of type."""
    if to == "b":
        return _elementwise("ne", values, 0.0)
    if kind == "b":
        return _elementwise("select_n", values, 0.0, 1.0)
    if to not in "fiu":
        raise _unknown("a complex number")
    return _elementwise("trunc", values) if kind == "f" and to != "f" else values


def _unknown(what: str) -> DataError:
    return DataError(
        f"One of your own functions needs {what}, which cannot be written as C. Keep to "
        "arithmetic, jnp.where, jnp.clip and functions such as jnp.exp."
    )


def _rearrange(
    name: str, options: dict[str, Any], operands: list[np.ndarray], shape: tuple[int, ...]
) -> np.ndarray | None:
    """The commonest moves in NumPy, since JAX would compile each of them."""
    match name:
        case "squeeze" | "copy" | "stop_gradient":
            return operands[0].reshape(shape)
        case "reshape":
            order = options["dimensions"] or range(operands[0].ndim)
            return operands[0].transpose(*order).reshape(shape)
        case "transpose":
            return operands[0].transpose(options["permutation"])
        case "broadcast_in_dim":
            added = [k for k in range(len(shape)) if k not in options["broadcast_dimensions"]]
            return np.broadcast_to(np.expand_dims(operands[0], added), shape)
        case "concatenate":
            return np.concat(operands, axis=options["dimension"])
        case "slice":
            strides = options["strides"] or [1] * len(shape)
            cuts = map(slice, options["start_indices"], options["limit_indices"], strides)
            return operands[0][tuple(cuts)]
    return None


def _bound(equation: Any, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    results = equation.primitive.bind(*operands, **equation.params)
    return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))


def _move(equation: Any, operands: list[np.ndarray]) -> list[Any]:
    """JAX moves the places of the values in a table, and those are then looked up."""
    which = _MOVES[equation.primitive.name]
    moving = operands[which]
    if sum(operand.dtype == object for operand in operands) > sum(
        m.dtype == object for m in moving
    ):
        raise _unknown("an index that depends on a signal")
    table = np.concat([_objects(operand).ravel() for operand in moving])
    firsts = np.cumsum([0, *(operand.size for operand in moving)])[:-1]
    places = list(operands)
    places[which] = [
        (first + np.arange(operand.size, dtype=float)).reshape(operand.shape)
        for first, operand in zip(firsts, moving, strict=True)
    ]
    return [table[result.astype(int)] for result in _bound(equation, places)]


def _reduce(name: str, neutral: Any, array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    array = np.moveaxis(array, axes, range(len(axes)))
    rest = array.shape[len(axes) :]
    parts = array.reshape(math.prod(array.shape[: len(axes)]), *rest)
    start = np.full(rest, neutral, dtype=object)
    return functools.reduce(functools.partial(_elementwise, name), parts, start)


def _product(left: np.ndarray, right: np.ndarray, summed: tuple, shared: tuple) -> np.ndarray:
    """Both become (shared axes, left's own, right's own, summed axes)."""
    sides = []
    for side, array in enumerate((left, right)):
        own = [k for k in range(array.ndim) if k not in (*summed[side], *shared[side])]
        sides.append(array.transpose(*shared[side], *own, *summed[side]))
    first = len(shared[0])
    of_left, of_right = (array.ndim - first - len(summed[0]) for array in sides)
    left = np.expand_dims(sides[0], [first + of_left + k for k in range(of_right)])
    right = np.expand_dims(sides[1], [first + k for k in range(of_left)])
    terms = _elementwise("mul", left, right)
    return _reduce("add", 0.0, terms, range(first + of_left + of_right, terms.ndim))


def _elementwise(name: str, *operands: Any) -> np.ndarray:
    apply = np.frompyfunc(functools.partial(_simplify, name), len(operands), 1)
    return _objects(apply(*map(_objects, operands)))


def _simplify(name: str, *operands: Any) -> Any:
    """Without the zeros and ones that fill a Jacobian."""
    match name, *operands:
        case ("mul", 0, _) | ("mul", _, 0) | ("div", 0, _):
            return 0.0
        case ("mul", 1, x) | ("mul" | "div" | "pow", x, 1) | ("add" | "add_any", 0, x):
            return x
        case "add" | "add_any" | "sub", x, 0:
            return x
        case "pow", x, 2:
            return _simplify("mul", x, x)
        case "min", *pair if math.inf in pair:
            return pair[pair[0] == math.inf]
        case "max", *pair if -math.inf in pair:
            return pair[pair[0] == -math.inf]
        case "select_n", int(condition), *choices:
            return choices[condition]
        case "select_n", _, x, y if x == y:
            return x
        case "mul", float(x), float(y):
            return x * y
        case "add" | "add_any", float(x), float(y):
            return x + y
        case "ne", Symbol() as x, y if x is y:
            return _symbol("isnan({0}) != 0", (x,), True)
    is_bool = name in (*_COMPARISONS, *_LOGIC, "not", "xor", "is_finite")
    if name == "select_n":
        is_bool = getattr(operands[1], "is_bool", isinstance(operands[1], bool))
    return _symbol(_ELEMENTWISE[name], operands, is_bool)


@functools.cache
def _symbol(form: str, operands: tuple, is_bool: bool) -> Symbol:
    """The same one for the same expression, so that it is computed once."""
    return Symbol(form, operands, is_bool)


def _objects(values: Any) -> np.ndarray:
    return np.asarray(values).astype(object)
