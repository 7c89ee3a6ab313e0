"""A loop as one CPU kernel, and its derivatives as two more: the tangent, and the adjoint.

XLA would otherwise dispatch each operation of each step, which costs many times the arithmetic.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Literal
from jaxtyping import Array, PyTree

from lpvjax.core.devices import by_partition

# The constants, the first state and the samples, of which the last have a leading axis of time.
Arguments = tuple[list[Array], Array, list[Array]]

# From those at one sample to the next state and the outputs.
Body = Callable[[list[Array], Array, list[Array]], tuple[Array, list[Array]]]


def kernel_scan(step: Callable, x0: Array, samples: PyTree) -> tuple[Array, PyTree]:
    """`lax.scan` for a step that is elementwise, but for sums over a few entries."""
    leaves, structure = jax.tree.flatten(samples)

    def flat_step(x: Array, sample: list[Array]) -> tuple[Array, PyTree]:
        return step(x, jax.tree.unflatten(structure, sample))

    sample = [leaf[0] for leaf in leaves]
    program, shapes = jax.make_jaxpr(flat_step, return_shape=True)(x0, sample)
    each_step, constants = _hoist(program)

    def body(constants: list[Array], x: Array, sample: list[Array]) -> tuple[Array, list[Array]]:
        x, *outputs = jax.core.eval_jaxpr(each_step, constants, x, *sample)
        return x, outputs

    arguments = jax.tree.map(jnp.asarray, (constants, x0, leaves))
    x, outputs = _scan(body, arguments)
    return x, jax.tree.unflatten(jax.tree.structure(shapes[1]), outputs)


def _hoist(program: Any) -> tuple[Any, list[Array]]:
    """The step without the joins and cuts of its constants; and what it reads in their place.

    A gradient is then summed in the shape in which the step uses it, and rearranged only once.
    """
    jaxpr = program.jaxpr
    fixed = set(jaxpr.constvars)
    once: list[Any] = []
    each_step: list[Any] = []
    for equation in jaxpr.eqns:
        read = {variable for variable in equation.invars if not isinstance(variable, Literal)}
        is_fixed = bool(read) and read <= fixed
        (once if is_fixed else each_step).append(equation)
        fixed.update(equation.outvars if is_fixed else ())
    used = [*(variable for equation in each_step for variable in equation.invars), *jaxpr.outvars]
    needed = list(dict.fromkeys(v for v in used if not isinstance(v, Literal) and v in fixed))
    unnamed = jaxpr.debug_info._replace(arg_names=(), result_paths=("",) * len(needed))
    before = jaxpr.replace(invars=[], eqns=once, outvars=needed, debug_info=unnamed)
    values = jax.core.eval_jaxpr(before, program.consts)
    return jaxpr.replace(constvars=needed, eqns=each_step), values


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _scan(body: Body, arguments: Arguments) -> tuple[Array, list[Array]]:
    constants, x0, samples = arguments
    return _tie(_loop(functools.partial(body, constants), x0, samples), arguments)


def _scan_jvp(body: Body, primals: tuple[Arguments], tangents: tuple[Arguments]) -> tuple:
    """The states are kept, and all else of a step is computed again."""
    constants, x0, samples = primals[0]

    def keeping(constants: list[Array], x: Array, sample: list[Array]) -> tuple[Array, list[Array]]:
        following, outputs = body(constants, x, sample)
        return following, [x, *outputs]

    last, (states, *outputs) = _scan(keeping, primals[0])
    of_constants, of_x0, of_samples = tangents[0]
    moving = _given(of_constants), _given(of_samples)

    def step_with(
        sample: list[Array], own: dict, x: Array, signals: dict
    ) -> tuple[Array, list[Array]]:
        return body(_replace(constants, own), x, _replace(sample, signals))

    def point(x: Array, sample: list[Array]) -> tuple[dict, Array, dict]:
        return {k: constants[k] for k in moving[0]}, x, {k: sample[k] for k in moving[1]}

    def forwards(changes: tuple[dict, Array, dict], loop: Callable) -> tuple[Array, list[Array]]:
        own, first, signals = changes

        def step(change: Array, now: tuple) -> tuple[Array, list[Array]]:
            x, sample, signals = now
            step_here = functools.partial(step_with, sample)
            return jax.jvp(step_here, point(x, sample), (own, change, signals))[1]

        return loop(step, first, (states, samples, signals))

    def backwards(weights: tuple[Array, list[Array]]) -> tuple[dict, Array, dict]:
        def step(carry: tuple[dict, Array], now: tuple) -> tuple[tuple[dict, Array], dict]:
            sums, adjoint = carry
            x, sample, of_outputs = now
            pull_back = jax.vjp(functools.partial(step_with, sample), *point(x, sample))[1]
            own, adjoint, signals = pull_back((adjoint, of_outputs))
            return (jax.tree.map(jnp.add, sums, own), adjoint), signals

        start = {k: jnp.zeros_like(constants[k]) for k in moving[0]}, weights[0]
        (sums, adjoint), signals = _loop(step, start, (states, samples, weights[1]), reverse=True)
        return sums, adjoint, signals

    first = _given([of_x0])
    zeros = jax.tree.map(jnp.zeros_like, (last, outputs))
    if not jax.tree.leaves((moving, first)):
        return (last, outputs), zeros
    changes = moving[0], first[0] if first else jnp.zeros_like(x0), moving[1]
    return (last, outputs), _linear_map(forwards, backwards, changes, zeros, primals)


_scan.defjvp(_scan_jvp, symbolic_zeros=True)


def _given(tangents: Sequence[Any]) -> dict[int, Array]:
    """Those that are not known to be zero, by their places."""
    return {
        k: tangent
        for k, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and tangent.size and tangent.dtype.kind == "f"
    }


def _replace(values: list[Array], others: dict[int, Array]) -> list[Array]:
    return [others.get(k, value) for k, value in enumerate(values)]


def _linear_map(
    forwards: Callable, backwards: Callable, change: PyTree, zeros: PyTree, point: PyTree
) -> PyTree:
    """`forwards(change, loop)`, whose transpose is to be `backwards`.

    JAX takes such a pair under every transformation as the solver of a linear system. Here that is
    [[I, 0], [−L, I]] [a; b] = [change; 0], for the map L. The system itself is needed only for
    derivatives of second order, and has a plain loop.
    """

    def system(unknowns: tuple) -> tuple:
        a, b = unknowns
        # A linear map is its own derivative. JAX 0.7 transposes only a derivative's scan.
        origin = jax.tree.map(jnp.zeros_like, a)
        _, image = jax.jvp(lambda a: forwards(a, lax.scan), (origin,), (a,))
        return a, jax.tree.map(jnp.subtract, b, image)

    def solve(_: Callable, right: tuple) -> tuple:
        a, b = right
        return a, jax.tree.map(jnp.add, b, forwards(a, _loop))

    def transpose_solve(_: Callable, right: tuple) -> tuple:
        a, b = right
        return jax.tree.map(jnp.add, a, backwards(b)), b

    right = _tie((change, zeros), point)
    return _tie(lax.custom_linear_solve(system, right, solve, transpose_solve), point)[1]


def _tie(terms: PyTree, point: PyTree) -> PyTree:
    """The same values, each of which seems to depend on all the others and on the point.

    JAX transposes a solve only if every one of its terms depends on whatever is moved. Under
    `vmap` they are then all batched, so the loop's own results must be too.
    """

    def token(tree: PyTree) -> Array:
        leaves = [leaf for leaf in jax.tree.leaves(tree) if leaf.dtype.kind == "f"]
        return functools.reduce(operator.add, (leaf.ravel()[:1].sum() for leaf in leaves))

    unused = token(terms) * jnp.where(False, token(point), 1.0)
    return jax.tree.map(lambda term: jnp.where(False, unused.astype(term.dtype), term), terms)


def _loop(step: Callable, start: PyTree, samples: PyTree, *, reverse: bool = False) -> tuple:
    def whole() -> tuple:
        return lax.scan(_without_sums(step), start, samples, reverse=reverse)

    loop, shape = jax.make_jaxpr(whole, return_shape=True)()
    passed = [value for value in loop.consts if value.size]

    def run(*values: Array) -> list[Array]:
        remaining = iter(values)
        arguments = [next(remaining) if v.size else jnp.zeros_like(v) for v in loop.consts]
        return jax.core.eval_jaxpr(loop.jaxpr, arguments)

    # XLA aborts on a kernel in which devices exchange data.
    outputs = by_partition(whole=lambda: _as_one_kernel(run, *passed), split=lambda: run(*passed))
    return jax.tree.unflatten(jax.tree.structure(shape), outputs)


def _without_sums(function: Callable) -> Callable:
    """With each sum over an axis written out. XLA would hand it to a library."""

    def rewritten(*arguments: PyTree) -> PyTree:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _evaluate(program, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


def _evaluate(program: Any, arguments: Sequence[Array]) -> list[Array]:
    jaxpr = program.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(variable: Any) -> Array:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        name = equation.primitive.name
        if name in ("jit", "pjit", "custom_jvp_call"):
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            results = _evaluate(inner, operands)
        elif name == "reduce_sum":
            results = [_sum(operands[0], equation.params["axes"])]
        else:
            result = equation.primitive.bind(*operands, **equation.params)
            results = result if equation.primitive.multiple_results else [result]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _sum(array: Array, axes: Sequence[int]) -> Array:
    if not array.size:
        return jnp.zeros(np.delete(array.shape, axes), array.dtype)
    for axis in sorted(axes, reverse=True):
        terms = (lax.index_in_dim(array, k, axis, keepdims=False) for k in range(array.shape[axis]))
        array = functools.reduce(operator.add, terms)
    return array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_one_kernel(loop: Callable[..., list[Array]], *values: Array) -> list[Array]:
    """Have XLA's CPU backend compile a whole loop to one function.

    XLA marks tiny loops this way itself; a version that does not know the mark ignores it.

    Its emitter has two limits. It cannot call the matrix library, so its own derivatives, which are
    those of second order, are left unmarked. And it aborts on an argument that is never read: so
    none may be empty, a barrier keeps constant ones from being folded in, and each is read once.
    """

    @jax.jit
    def kernel(passed: list[Array]) -> tuple[list[Array], Array]:
        return loop(*passed), jnp.stack([value.ravel()[0] for value in passed])

    marked = kernel([lax.optimization_barrier(value) for value in values])
    marked = set_xla_metadata(marked, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(marked)[0]


@_as_one_kernel.defjvp
def _as_one_kernel_jvp(loop: Callable[..., list[Array]], values: tuple, tangents: tuple) -> tuple:
    return jax.jvp(loop, values, tangents)
