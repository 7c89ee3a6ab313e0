"""One run of a Monte Carlo study, for any estimator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lpvjax.annotations import Scalar, Tensor
from lpvjax.data.record import Data
from lpvjax.data.scores import score
from lpvjax.errors import DataError
from lpvjax.models.base import AbstractModel
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.numerics.levenberg import Status
from lpvjax.studies.chain import Chain, Measure
from lpvjax.studies.signals import Excitation, experiment, white

# From a record to a model, or to something with a `model` and perhaps a `status`.
Estimator = Callable[[Data], Any]

# An output this many times the largest measured one has diverged, though it may still be finite.
_DIVERGED = 10.0


def measures_of(estimator: Estimator) -> list[Measure]:
    return estimator.measures if isinstance(estimator, Chain) else ["simulation", "prediction"]


def trial(
    system: AbstractModel,
    chain: Estimator,
    seed: int | Tensor,
    snr_db: Scalar,
    *,
    samples: int = 1000,
    u: Excitation = white,
    p: Excitation = white,
) -> tuple[dict[str, Tensor], Array]:
    """One Monte Carlo run: generate, identify, and score on a fresh record. It is pure.

    Simulation is compared with the noise-free output, and prediction with the true system's own
    prediction. The run has failed if either diverges for the last model. A chain's models
    start at zero, as in the paper. Any other starts where the noise-free output says.

    Args:
        system: the true system.
        chain: how to identify it, as for `monte_carlo`.
        seed: for the signals and the noise.
        snr_db: the signal-to-noise ratio, which may be infinite.
        samples: the length of each record.
        u: makes the inputs, as `u(key, samples, channels)`.
        p: likewise the scheduling signals.

    Returns:
        The best fit rate for each measure, and the status.

    Raises:
        DataError: if an option, or a setting of the chain, is unusable.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> chain = lpv.Chain(nx=2, nb=2, nc=0, refine=False)
        >>> rates, status = lpv.studies.trial(true, chain, 0, 20.0)
        >>> bool(rates["realized simulation"] > 80)
        True
    """
    train, test = (
        experiment(system, key, samples=samples, snr_db=snr_db, u=u, p=p)
        for key in jax.random.split(jax.random.key(seed))
    )
    parallel = getattr(chain, "parallel", None)
    truth = _outputs(system, test, parallel)
    result = _estimated(chain, train)
    if isinstance(chain, Chain):
        models = {"realized ": result.realized} | (
            {"refined ": result.model} if chain.refine else {}
        )
        found = {stage: _outputs(model, test, parallel) for stage, model in models.items()}
    else:
        model = getattr(result, "model", result)
        found = {"": _outputs(model, test, parallel, test.with_signals(y=truth["simulation"]))}
    rates = {
        stage + kind: score(truth[kind], y_hat, kind=kind).best_fit_rate
        for stage, outputs in found.items()
        for kind, y_hat in outputs.items()
    }
    *_, last = found.values()
    bounded = (jnp.abs(jnp.stack(list(last.values()))) < _DIVERGED * jnp.abs(test.y).max()).all()
    status = getattr(result, "status", Status.CONVERGED.value)
    return rates, jnp.where(bounded, status, Status.FAILED.value)


def _estimated(estimator: Estimator, record: Data) -> Any:
    try:
        result = estimator(record)
    except jax.errors.JAXTypeError as error:
        raise DataError(
            "The estimator must be written with jax.numpy, not numpy, and must not branch on the "
            "data: a study traces it."
        ) from error
    if not isinstance(getattr(result, "model", result), AbstractModel):
        raise DataError(
            f"The estimator gives a {type(result).__name__}, which is no model and has no .model."
        )
    return result


def _outputs(
    model: Any, test: Data, parallel: bool | None, noise_free: Data | None = None
) -> dict[str, Array]:
    """From rest, or from the state that suits the noise-free record."""
    options: dict[str, Any] = {}
    if isinstance(model, AbstractStateSpace):
        x0 = None if noise_free is None else model.initial_state(noise_free)
        options = {"x0": x0, "parallel": parallel}
    return {
        "simulation": model.simulate(test.u, test.p, **options),
        "prediction": model.predict(test.u, test.p, test.y, **options),
    }
