"""A type checker for jaxtyping's import hook that looks at the shapes and dtypes of arrays alone.

Anything else passes, so bad input still reaches the product's own checks. NumPy and JAX arrays
stand for each other, as they do in JAX.
"""

import functools
import inspect
import types
import typing

import jax
import numpy as np
from jaxtyping import AbstractArray, jaxtyped


def jaxtyped_where_shaped(*, typechecker):
    """The hook wraps every function, which is slow, and most have no shape to check."""

    def decorate(function):
        if inspect.isfunction(function) and not _shapes_of(function):
            return function
        return jaxtyped(function, typechecker=typechecker)

    return decorate


def checked(function):
    if not (hints := _shapes_of(function)):
        return function
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        result = function(*args, **kwargs)
        values = signature.bind(*args, **kwargs).arguments | {"return": result}
        for name, hint in hints.items():
            if not _fits(values.get(name), hint):
                raise TypeError(f"{name} is not {hint}.")
        return result

    return wrapper


def _shapes_of(function):
    return {name: hint for name, hint in function.__annotations__.items() if _has_shape(hint)}


@functools.cache
def _of_any_library(dtype, axes):
    return dtype[typing.Any, axes]


def _is_array(hint):
    return isinstance(hint, type) and issubclass(hint, AbstractArray)


def _has_shape(hint):
    return _is_array(hint) or any(map(_has_shape, typing.get_args(hint)))


def _fits(value, hint):
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if _is_array(hint):
        is_array = isinstance(value, np.ndarray | jax.Array)
        return not is_array or isinstance(value, _of_any_library(hint.dtype, hint.dim_str))
    if origin in (typing.Union, types.UnionType):
        shaped = list(filter(_has_shape, parts))
        return not shaped or any(_fits(value, part) for part in shaped)
    if origin is dict and isinstance(value, dict):
        return all(_fits(item, parts[1]) for item in value.values())
    if origin in (list, tuple) and isinstance(value, origin):
        if origin is list or parts[-1] is ...:
            return all(_fits(item, parts[0]) for item in value)
        return len(value) == len(parts) and all(map(_fits, value, parts))
    return True
