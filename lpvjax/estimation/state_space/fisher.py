"""`fisher_information`: what a planned experiment would tell of a model's parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from lpvjax.core.annotations import ArrayLike, Tensor
from lpvjax.core.checks import is_traced
from lpvjax.core.errors import DataError
from lpvjax.estimation.pem.losses import Weights
from lpvjax.estimation.pem.sensitivity import normal_equations, trajectory
from lpvjax.models.delays import DelayedPredictor
from lpvjax.models.error_filter import FilteredPredictor
from lpvjax.models.linear import LinearPredictor, Matrices
from lpvjax.models.lpvss import LPVSS, check_state_space, matrices
from lpvjax.models.predictor import AbstractPredictor, Sample
from lpvjax.numerics.compiled import program
from lpvjax.numerics.recursion import use_parallel
from lpvjax.numerics.trees import pack
from lpvjax.records.chunks import make_chunks

# The noise's share is a mean over at least so many samples, which gives it to about 1 %.
_NOISE_SAMPLES = 2**15
_MOST_DRAWS = 128


def fisher_information(
    model: LPVSS,
    u: ArrayLike | None,
    p: ArrayLike | None = None,
    *,
    x0: ArrayLike | None = None,
    parallel: bool | None = None,
) -> Float[Array, "parameters parameters"]:
    """The information Σ E[ψᵀ Σ⁻¹ ψ] of a planned experiment, where ψ = ∂ŷ/∂θ of the predictor.

    θ has the entries of A, B, C, D, K, `state_offset`, `output_offset` and any `error_filter`, in
    that order and each as its `ravel` gives them. Σ is the `noise_covariance`.

    The matrix is singular. A change of the state's basis moves no output, which gives nx² null
    directions; and a shift of its origin gives nx more, but for its effect on the start. So take
    the variance of a quantity with the gradient g as gᵀ I⁺ g, or leave out the parameters that are
    known. It works under `jit`, `vmap` and `grad`.

    Args:
        model: the plant as it is believed to be.
        u, p, x0, parallel: as for `simulate`. The initial state counts as known.

    Returns:
        The matrix. The share that u excites is exact. That which the noise excites, through K and
        the filter, is a mean over fixed draws, and good to about 1 %.

    Raises:
        DataError: if a signal does not fit the model, or its noise covariance is singular.

    Example:
        >>> model = lpv.LPVSS(A=[[0.0]], B=[[1.0]], C=[[1.0]], noise_covariance=[[0.25]])
        >>> float(lpv.fisher_information(model, [1.0, 1.0, 0.0])[1, 1])  # of B
        8.0
    """
    u, p = check_state_space(model)._signals(u=u, p=p)
    noise = model.noise_covariance
    if not is_traced(noise) and np.linalg.slogdet(np.asarray(noise))[0] <= 0:
        raise DataError("With a singular noise_covariance the information is infinite.")
    return _information(model, u, p, model._x0(x0), use_parallel(parallel))


@program
def _information(model: LPVSS, u: Tensor, p: Tensor, x0: Tensor, parallel: bool) -> Array:
    m = matrices(model)
    functions = model._functions(p)
    if any(model.input_delay):
        u = DelayedPredictor(LinearPredictor(m), model.input_delay).acting(x0, u)
    root = jnp.linalg.cholesky(model.noise_covariance)
    whitener = solve_triangular(root, jnp.eye(model.ny), lower=True)
    quiet = jnp.zeros((1, len(u), model.ny))
    of_inputs = _gram(model, m, x0[: model.nx], Sample(u, functions, e=quiet), whitener, parallel)

    # ψ is the sum of what u drives and what the noise drives, and those two are uncorrelated.
    draws = min(-(-_NOISE_SAMPLES // len(u)), _MOST_DRAWS)
    e = np.random.default_rng(0).normal(size=(draws, len(u), model.ny)) @ root.T
    no_offsets = m._replace(b=jnp.zeros_like(m.b), d=jnp.zeros_like(m.d))
    samples = Sample(np.zeros(u.shape), functions, e=e)
    of_noise = _gram(model, no_offsets, np.zeros(model.nx), samples, whitener, parallel) / draws
    zeros = Matrices(*(np.zeros(M.shape) for M in m))
    is_offset = np.asarray(pack(zeros._replace(b=zeros.b + 1, d=zeros.d + 1)))
    is_driven = np.pad(1 - is_offset, (0, len(of_noise) - len(is_offset)), constant_values=1)
    return of_inputs + np.outer(is_driven, is_driven) * of_noise


def _gram(
    model: LPVSS, m: Matrices, x0: Tensor, samples: Sample, whitener: Array, parallel: bool
) -> Float[Array, "parameters parameters"]:
    """JᵀJ of the solver, over one record for each draw of the innovations."""
    predictor: AbstractPredictor = LinearPredictor(m)
    if model.error_filter is not None:
        predictor = FilteredPredictor(predictor, model.error_filter)
        x0 = jnp.pad(x0, (0, len(model.error_filter) * model.ny))
    draws, length, _ = samples.e.shape

    def outputs(e: Array) -> Array:
        return predictor.run(x0, samples._replace(e=e), parallel)[1] + e

    y = jax.vmap(outputs)(jnp.asarray(samples.e)).reshape(-1, model.ny)
    u, p = (jnp.tile(signal, (draws, 1)) for signal in (samples.u, samples.p))
    chunks = make_chunks(u, p, y, [length] * draws, parallel=parallel, spare=False)
    run = trajectory(predictor, jnp.tile(x0, (draws, 1)), chunks)
    return normal_equations(predictor, run, chunks, Weights(whitener), draws).hessian
