"""Run a predictor along a record of any length, with only a few compiled programs."""

import operator
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float

from lpvjax.annotations import Tensor
from lpvjax.devices import preferring_cpu
from lpvjax.models.predictor import AbstractPredictor, Sample
from lpvjax.numerics.compiled import program, rounded_up

_SHORTEST_RUN = 512

# A longer record goes in pieces, which need no padding and no copy.
_PIECE = 64 * _SHORTEST_RUN


def run_length(samples: int) -> int:
    """One of a few, so that many lengths share their programs."""
    return rounded_up(samples, _SHORTEST_RUN)


def lengthened(samples: Sample) -> Sample:
    """With the last sample held."""
    spare = run_length(len(samples.u)) - len(samples.u)
    if not spare:
        return samples
    return jax.tree.map(lambda signal: np.pad(signal, [(0, spare), (0, 0)], mode="edge"), samples)


@program
def run(
    predictor: AbstractPredictor, x0: Tensor, samples: Sample, parallel: bool | None, states: int
) -> tuple[Float[Array, "time _"], Float[Array, " _state"]]:
    """So many of the states, or if none, the outputs; and the state after the last sample."""
    x, y = predictor.run(x0, samples, parallel)
    last = jax.tree.map(operator.itemgetter(-1), samples)
    return x[:, :states] if states else samples.with_noise(y), predictor.step(x[-1], last)[0]


def run_in_pieces(
    predictor: AbstractPredictor,
    x0: Tensor,
    samples: Sample,
    expanded: Callable[[Sample], Sample],
    parallel: bool | None,
    states: int,
) -> Float[np.ndarray, "time _"]:
    """`run` outside a trace, on the samples as they are once `expanded`."""
    length = len(samples.u)
    samples = expanded(samples if length > _PIECE else lengthened(samples))
    state, runs = x0, []
    for first in range(0, length, _PIECE):
        piece = jax.tree.map(operator.itemgetter(slice(first, first + _PIECE)), samples)
        with preferring_cpu(not predictor.is_linear):
            along, state = run(predictor, state, lengthened(piece), parallel, states)
        runs.append(along)
    return np.concat(runs)[:length]
