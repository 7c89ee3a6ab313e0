"""`refine`: Levenberg-Marquardt from a given state-space model."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from lpvjax import progress as bar
from lpvjax.data.checks import as_count, as_names, as_number, check_choice, is_traced, namespace
from lpvjax.data.record import Data
from lpvjax.data.screening import screen
from lpvjax.errors import DataError, FitError, warn
from lpvjax.estimation.pem.chunks import Chunks
from lpvjax.estimation.pem.descent import GROWTH_LIMIT, Prior, differentiable_predictor, likelihood
from lpvjax.estimation.pem.information import redundancy_of
from lpvjax.estimation.selection.pruning import choose_offsets
from lpvjax.estimation.state_space import coordinates
from lpvjax.estimation.state_space.fits import Fit, fitted, gain_problem
from lpvjax.estimation.state_space.problem import FOCUSES, Problem
from lpvjax.estimation.state_space.recording import Recording
from lpvjax.estimation.state_space.structure import OFFSETS, as_structure
from lpvjax.models.lpvss import LPVSS, matrices
from lpvjax.numerics.implicit import minimiser
from lpvjax.numerics.levenberg import Status
from lpvjax.numerics.recursion import use_parallel
from lpvjax.threads import single_threaded_blas


class Refinement(eqx.Module):
    """A refined model and each record's initial state. `loss` is the mean of εᵀε for the focus."""

    model: LPVSS
    x0: Float[Array | np.ndarray, "records nx"]
    loss: Any
    steps: Any
    status: Any


def refine(
    model: LPVSS,
    data: Data | Sequence[Data],
    *,
    focus: str = "prediction",
    structure: Mapping[str, Any] | None = None,
    offsets: bool | None = None,
    ridge: float = 0.0,
    max_steps: int = 100,
    tolerance: float = 0.01,
    parallel: bool | None = None,
    progress: bool | None = None,
) -> Refinement:
    """Fit the model's matrices and each record's x(0), starting from the model as it is.

    It maximises the likelihood of the one-step errors, or with `focus="simulation"` of the
    free-run errors, after which K is fitted alone. It stops when a step gains less than
    `tolerance` in log-likelihood. `ridge` penalises the squared parameters, in scaled units.
    `structure` is as for `identify`. Unless `offsets` says, they are kept where the data show them.

    It works under `jit` and `vmap`, where a failure is a `status`. There, offsets are fitted if
    `offsets` says so or the model has some that are not traced. Gradients with respect to the data
    and the ridge come by implicit differentiation.
    """
    if not isinstance(model, LPVSS):
        raise DataError("refine takes an LPVSS. Realize a MAX model with ho_kalman first.")
    check_choice("focus", focus, FOCUSES)
    records, doubts = screen(data)
    model._check_record(records[0])
    ridge, tolerance = as_number("ridge", ridge), as_number("tolerance", tolerance)
    # Under jit even a computation on constants is traced.
    traced = is_traced(model, records, ridge, jax.device_put(0))
    rules = as_structure(structure, offsets)
    offsets_open = not rules.keys() & {"b", "d"}
    if traced and offsets_open:
        own = model.state_offset, model.output_offset
        has_offsets = not is_traced(own) and any(np.any(np.asarray(offset)) for offset in own)
        rules, offsets_open = {**rules, **OFFSETS["all" if has_offsets else "none"]}, False
    recording = Recording(records, model.basis, parallel=use_parallel(parallel), spare=not traced)
    problem = Problem(recording, model.nx, rules, focus, ridge)
    problem.check()
    max_steps = as_count("max_steps", max_steps, least=0)

    with single_threaded_blas(), bar.shown("refine", 1, False if traced else progress):
        start = matrices(jax.device_get(model))
        problem = coordinates.sized(problem, start)
        theta = problem.theta(start)
        if not traced and not problem.run(theta)[2] < GROWTH_LIMIT:
            doubts.append(f"The start's {focus} is unstable, so its A and K were shrunk first.")
        fit = fitted(problem, problem.stabilised(theta), max_steps, tolerance=tolerance)
        if not traced and fit.end.status == Status.FAILED:
            raise FitError(f"The {focus} is unstable, and the entries held keep it so.")
        if offsets_open and (simpler := choose_offsets(fit, redundancy_of(fit))[0]) is not fit:
            last = fitted(
                simpler.problem,
                simpler.theta,
                max_steps,
                tolerance=tolerance,
                damping=simpler.end.damping,
            )
            fit = last.with_end(steps=fit.end.steps + last.end.steps)
        result = _delivered(fit, merged_labels(model, records[0]), max_steps, tolerance)
    if not traced and result.status == Status.MAX_STEPS:
        doubts.append(f"The fit was still improving after max_steps = {max_steps}.")
    for doubt in doubts:
        warn(doubt)
    return result


def _delivered(fit: Fit, labels: dict[str, Any], max_steps: int, tolerance: Any) -> Refinement:
    """The fit in the user's units, with its K and its derivatives."""
    problem = fit.problem
    theta = _differentiable(problem, fit.theta, problem.free, problem.theta(*fit.unscaled))
    errors = problem.run(theta)[1] * problem.frame.y.size[None]
    loss = ((errors**2).sum(axis=0) / jax.device_get(problem.chunks.samples)).sum()
    if problem.focus == "simulation":
        problem, theta, gain_only = gain_problem(problem, theta)
        with_gain = fitted(problem, theta, max_steps, tolerance=tolerance, free=gain_only)
        theta = _differentiable(problem, with_gain.theta, gain_only, theta)
    x0 = problem.unscaled(theta)[1]
    return Refinement(problem.model(theta, labels), x0, loss, fit.end.steps, fit.end.status)


def merged_labels(model: LPVSS, record: Data) -> dict[str, Any]:
    """The record's sample time and names, and the model's where the record has none of its own."""
    unnamed = {f"{s}_names": as_names(s, None, getattr(record, f"n{s}")) for s in "upy"}
    return model.labels | {k: v for k, v in record.labels.items() if v != unnamed.get(k)}


def _differentiable(problem: Problem, theta: Any, free: np.ndarray, held: Any) -> Any:
    """A minimum of the problem, with its derivative by the data, the ridge and what is `held`."""
    if not is_traced(theta):
        return theta
    layout, parallel = problem.layout, problem.recording.parallel

    def cost(theta: Array, args: tuple[Chunks, Prior]) -> Array:
        chunks, prior = args
        run = differentiable_predictor(theta, chunks, layout, parallel)
        return likelihood(run, chunks._replace(count=len(chunks.mu)))[0] + prior.cost(theta)

    point = namespace(theta).where(free, theta, held)
    return minimiser(cost, point, free, (problem.chunks, problem.prior()))
