"""`fit_max`: the first step of Cox and Tóth's method."""

from collections.abc import Sequence
from decimal import Decimal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lpvjax.core.annotations import MAXForm, MAXMethod
from lpvjax.core.checks import as_count, as_number, check_choice, is_traced
from lpvjax.core.errors import DataError, FitError, warn
from lpvjax.data.record import Data, as_records
from lpvjax.data.scaling import Scale, basis_change, inverse, scale_of
from lpvjax.estimation.moving_average.gauss_newton import TOLERANCE, gauss_newton
from lpvjax.estimation.moving_average.loss import MAXProblem, MAXWeights, Ridge, as_parameters
from lpvjax.estimation.moving_average.regression import Direct, Kernel, pseudo_linear_regression
from lpvjax.models import words
from lpvjax.models.bases import with_constant
from lpvjax.models.lpvmax import LPVMAX, convolve
from lpvjax.numerics.compiled import program
from lpvjax.numerics.levenberg import Status
from lpvjax.numerics.recursion import use_parallel
from lpvjax.records.experiment import screen_records


class MAXFit(eqx.Module):
    """What `fit_max` returns.

    Attributes:
        model: the MAX model.
        loss: the paper's: the mean of εᵀε, without the penalties.
        process_ridge, noise_ridge: the penalties, as given or as tuned.
        steps: how many steps were taken.
        status: how they ended, as a `Status`. `STALLED` is Gauss-Newton at the limit of a stable
            inverse noise filter, which a lower nc or a higher `noise_ridge` avoids.
        form: "direct" or "kernel".

    Example:
        >>> u = np.random.default_rng(0).normal(size=100)
        >>> lpv.fit_max(lpv.Data(u=u, y=2 * u), nb=0, process_ridge=1e-6).form
        'direct'
    """

    model: LPVMAX
    loss: Float[Array, ""]
    process_ridge: Ridge
    noise_ridge: Ridge
    steps: Int[Array, ""]
    status: Int[Array, ""]
    form: MAXForm = eqx.field(static=True)


def fit_max(
    data: Data | Sequence[Data],
    *,
    nb: int,
    nc: int = 0,
    method: MAXMethod = "plr",
    process_ridge: float | Ridge | None = None,
    noise_ridge: float | Ridge | None = None,
    standardize: bool | None = None,
    form: MAXForm = "auto",
    start: LPVMAX | None = None,
    max_steps: int = 50,
    tolerance: float = TOLERANCE,
    parallel: bool | None = None,
) -> MAXFit:
    """Fit an LPV-MAX model with lags 0…nb of u and 1…nc of e. It works under `jit` and `grad`.

    It lowers Σ εᵀε plus the ridge penalties. The first nb samples of each record, and samples with
    a missing output, are not in the loss.

    Args:
        data: a record, or a list of them.
        nb, nc: the last lag of u, and of e.
        method: pseudo-linear regression, or enhanced Gauss-Newton, which goes on from there or from
            `start`, and keeps the inverse of the noise filter stable.
        process_ridge, noise_ridge: a weight or a `Ridge`. One that is not given is tuned.
        standardize: whether the ridges act on standardized signals. They do if neither is given.
        form: "kernel" never builds the regressors. "auto" takes it if they outnumber the samples.
        start: a MAX model of the same orders, for Gauss-Newton. An unstable one is shrunk first.
        max_steps: the most steps.
        tolerance: it stops when a step gains less than this in log-likelihood. Gauss-Newton also
            stops before a step that overfits, unless a tolerance below the default asks for the
            minimum itself.
        parallel: whether recursions are parallel in time. By default they are on an accelerator.

    Returns:
        The model, its loss, the ridges and how the fit ended.

    Raises:
        DataError: if the records or an option are not usable, or the orders need too much memory.
        FitError: if the regression is singular. Under `jit` that is a `status`.

    Example:
        >>> u = np.random.default_rng(0).normal(size=100)
        >>> fit = lpv.fit_max(lpv.Data(u=u, y=2 * u), nb=0, process_ridge=1e-6)
        >>> round(float(fit.model.sub_markov("0")[0, 0]), 4)
        2.0
    """
    nb = as_count("nb", nb, least=0)
    nc = as_count("nc", nc, least=0)
    check_choice("method", method, ("plr", "gn"))
    check_choice("form", form, ("auto", "direct", "kernel"))
    experiment = screen_records(as_records(data))
    records = experiment.records
    doubts = list(experiment.warnings)
    first = records[0]
    samples = sum(len(record) for record in records)
    if max(map(len, records)) <= nb + nc + 1:
        raise DataError(f"y has too few samples ({samples}) for nb = {nb} and nc = {nc}.")
    form = _affordable_form(first, samples, nb, nc, method, form)
    ridges = (
        _as_ridge("process_ridge", process_ridge, form),
        _as_ridge("noise_ridge", noise_ridge, "direct"),
    )
    if start is not None:
        wanted = ("gn", nb, nc, first.nu, first.np, first.ny)
        if (
            not isinstance(start, LPVMAX)
            or (method, start.nb, start.nc, start.nu, start.np, start.ny) != wanted
        ):
            raise DataError(
                'start needs method="gn", and is an LPVMAX of the same orders and sizes.'
            )
    fit = _fit(
        records,
        ridges,
        start,
        as_number("tolerance", tolerance),
        nb=nb,
        nc=nc,
        method=method,
        form=form,
        standardize=all(ridge is None for ridge in ridges)
        if standardize is None
        else bool(standardize),
        max_steps=as_count("max_steps", max_steps, least=1),
        parallel=use_parallel(parallel),
    )
    if not is_traced(fit):
        if fit.status == Status.FAILED:
            raise FitError(
                "The MAX fit failed: its regression is singular. Raise the ridge weights, or leave "
                "them to be tuned."
            )
        if fit.status == Status.MAX_STEPS:
            doubts.append(f"The MAX fit was still improving after max_steps = {max_steps}.")
        if fit.status == Status.STALLED:
            doubts.append(
                "The MAX fit ended at the limit of a stable noise filter, and may predict poorly. "
                "Lower nc, or raise noise_ridge."
            )
    for doubt in doubts:
        warn(doubt)
    return fit


def _as_ridge(name: str, given: float | Ridge | None, form: MAXForm) -> Ridge | None:
    if given is None:
        return None
    ridge = given if isinstance(given, Ridge) else Ridge(given)
    return Ridge(
        as_number(name, ridge.weight, positive=form == "kernel"),
        lag_growth=as_number("lag_growth", ridge.lag_growth, positive=True),
        p_growth=as_number("p_growth", ridge.p_growth, positive=True),
    )


def _affordable_form(
    record: Data, samples: int, nb: int, nc: int, method: MAXMethod, form: MAXForm
) -> MAXForm:
    letters = 1 + record.np
    ny = record.ny
    process = record.nu * words.count(letters, range(nb + 1))
    noise = ny * words.count(letters, range(1, nc + 1))
    if form == "auto":
        form = "kernel" if process > samples and method == "plr" else "direct"
    if method == "gn":
        if form == "kernel":
            raise DataError(
                'The kernel form is that of pseudo-linear regression: use method="plr".'
            )
        floats = 3 * ny**2 * (process + noise) * (samples + process + noise)
        way_out = 'Lower nb or nc, or use method="plr", which has a kernel form.'
    else:
        floats = 3 * noise * (samples + noise)
        floats += (
            4 * samples**2 + 6 * ny * process
            if form == "kernel"
            else 2 * process * (samples + process)
        )
        way_out = (
            'Lower nb or nc, or use fewer samples with form="kernel", whose memory is N². '
            "lpvjax.identify has no such limit."
        )
    count = f"{process + noise:,}" if process + noise < 1e15 else f"{Decimal(process + noise):.3g}"
    cause = (
        f"nb = {nb} and nc = {nc} give {count} regressors an output. On {samples:,} samples they"
    )
    words.check_memory(floats, cause, way_out)
    return form


@program
def _fit(
    records: list[Data],
    ridges: tuple[Ridge | None, Ridge | None],
    start: LPVMAX | None,
    tolerance: Array,
    *,
    nb: int,
    nc: int,
    method: MAXMethod,
    form: MAXForm,
    standardize: bool,
    max_steps: int,
    parallel: bool,
) -> MAXFit:
    first = records[0]
    letters = 1 + first.np
    ny = first.ny
    raw = [jnp.concatenate([getattr(record, name) for record in records]) for name in "upy"]
    scales = [
        scale_of(signal, centred=name == "p") if standardize else Scale.identity(signal.shape[1])
        for name, signal in zip("upy", raw, strict=True)
    ]
    seen = jnp.concatenate([jnp.arange(len(record)) >= nb for record in records])[:, None]
    seen &= ~jnp.isnan(raw[2]).any(axis=1, keepdims=True)
    raw[2] = jnp.where(seen, raw[2], 0.0)
    u, p, y = (scale.apply(signal) for scale, signal in zip(scales, raw, strict=True))
    # The first nb samples of a record keep its process part from the record before. A longer noise
    # part needs blank samples as well.
    joints = np.repeat(np.cumsum([len(record) for record in records])[:-1], max(nc - nb, 0))
    u, p, y, seen = (jnp.insert(signal, joints, 0, axis=0) for signal in (u, p, y, seen))
    problem = MAXProblem(with_constant(p), u, y, seen * 1.0)

    process_ridge = ridges[0] or problem.tuned(u, y, range(nb + 1))
    process = (Kernel if form == "kernel" else Direct)(problem, process_ridge, nb)
    leftover = process.leftover(y, process.halfway(y))
    noise_ridge = ridges[1] or problem.tuned(leftover, leftover, range(1, nc + 1))
    limits = max_steps, tolerance, parallel
    if start is None:
        weights, steps, done = pseudo_linear_regression(problem, process, noise_ridge, nc, *limits)
        status = jnp.where(done, Status.CONVERGED.value, Status.MAX_STEPS.value)
    else:
        parameters = _rescale(start.process, start.noise, nb, nc, *scales)
        weights = MAXWeights(*(part.mT.reshape(-1, ny) for part in parameters))
    if method == "gn":
        weights, steps, status = gauss_newton(
            problem, weights, (process_ridge, noise_ridge), nb, nc, *limits
        )

    scaled = as_parameters(weights.process, ny, letters, range(nb + 1))
    errors = problem.errors(
        weights.noise, y - convolve(scaled, problem.mu, u, range(nb + 1)), nc, parallel
    )
    errors = errors * scales[2].size[None]
    covariance = errors.T @ errors / seen.sum()
    noise = as_parameters(weights.noise, ny, letters, range(1, nc + 1))
    parts = (
        _rescale(scaled, noise, nb, nc, *map(inverse, scales)) if standardize else (scaled, noise)
    )
    model = LPVMAX(
        process=parts[0],
        noise=parts[1],
        np=first.np,
        nb=nb,
        nc=nc,
        noise_covariance=covariance,
        **first.labels,
    )
    status = jnp.where(jnp.isfinite(covariance).all(), status, Status.FAILED.value)
    return MAXFit(model, jnp.trace(covariance), process_ridge, noise_ridge, steps, status, form)


def _rescale(
    process: Array, noise: Array, nb: int, nc: int, u: Scale, p: Scale, y: Scale
) -> tuple[Array, Array]:
    """The sub-Markov parameters that act on the scaled signals as these do on the raw ones."""
    change = basis_change(p)

    def part(parameters: Array, lags: range, signal: Scale) -> Array:
        blocks = [parameters[:0]]
        for lag, block in zip(lags, words.by_lag(parameters, len(change), lags), strict=True):
            shape = block.shape
            for letter in range(lag + 1 if block.size else 0):
                block = jnp.einsum(
                    "ij,aib->ajb", change, block.reshape(len(change) ** letter, len(change), -1)
                )
            blocks.append(block.reshape(shape))
        return jnp.concatenate(blocks) * (signal.size[None, :] / y.size[:, None])[None]

    return part(process, range(nb + 1), u), part(noise, range(1, nc + 1), y)
