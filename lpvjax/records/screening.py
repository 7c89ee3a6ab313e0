"""Before a fit: refuse records that cannot give a model, and doubt those that excite too little."""

from collections.abc import Sequence

import jax
import numpy as np

from lpvjax.data.angles import wraps
from lpvjax.data.checks import is_traced
from lpvjax.data.excitation import feedback, is_constant, redundant, weaknesses
from lpvjax.data.record import Data, by_channel, end_to_end
from lpvjax.errors import DataError, LPVError
from lpvjax.records.experiment import Experiment
from lpvjax.threads import single_threaded_blas


def screened(
    given: Sequence[Data], *, robust: bool | None = False, is_form_known: bool = False
) -> Experiment:
    """The experiment, with a warning for each reason that its signals give to doubt it."""
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise LPVError("Identification needs float64. Unset JAX_ENABLE_X64, or set it to 1.")
    if is_traced(given):
        return Experiment.of(given, robust=robust)
    experiment = Experiment.of(list(map(by_channel, given)), robust=robust)
    _check_sizes(experiment.logged)
    return experiment.warned(*doubts(experiment.records, is_form_known=is_form_known))


@single_threaded_blas()
def doubts(records: Sequence[Data], *, is_form_known: bool) -> list[str]:
    """Known equations, or a model that knows the rest, can do with a constant or a single sine."""
    sentences: list[str] = []
    for role, kind in (("p", "scheduling signal"), ("u", "input")):
        signals = np.asarray(end_to_end(records, role))
        names = np.array(getattr(records[0], f"{role}_names"), dtype=str)
        counts = [not (is_form_known and is_constant(signal)) for signal in signals.T]
        sentences += redundant(kind, names[counts].tolist(), signals[:, counts])
    if is_form_known:
        return [*sentences, *feedback(records), *wraps(records)]
    return sentences + weaknesses(records)


def _check_sizes(records: Sequence[Data]) -> None:
    first = records[0]
    u, p, y = (np.asarray(end_to_end(records, role)) for role in "upy")
    sizes = np.concat([np.fmax.reduce(np.abs(signal), axis=0, initial=0.0) for signal in (u, p, y)])
    for name, size in zip(first.u_names + first.p_names + first.y_names, sizes, strict=True):
        if size and not 1e-100 < size < 1e100:
            raise DataError(f"{name} reaches {size:.0e}, too extreme to square. Change its unit.")
    for name, signal in zip(first.y_names, y.T, strict=True):
        if np.isnan(signal).all():
            raise DataError(f"The output {name} is missing (NaN) at every sample.")
        if is_constant(signal):
            raise DataError(f"The output {name} is constant, so there is nothing to identify.")
