"""What a second fit shows of the first. An option is named only with the gain that it gave."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from lpvjax.data.dead_time import dead_times
from lpvjax.data.record import Data

# A trial is clearly better if it takes this share off the error.
CLEAR_GAIN = 0.1


def dead_time(
    records: Sequence[Data],
    gain_with: Callable[[tuple[int, ...]], float],
    remedy: Callable[[tuple[int, ...]], str],
) -> Iterator[str]:
    """`gain_with` fits with these further delays. `remedy` makes a sentence of them."""
    delays = dead_times(records)
    if any(delays) and (gain := gain_with(delays)) > CLEAR_GAIN:
        pairs = zip(records[0].u_names, delays, strict=True)
        late = " and ".join(f"{name} by about {samples}" for name, samples in pairs if samples)
        yield (
            f"The output lags {late} samples of dead time, which biases the time constants. "
            f"{remedy(delays)} In a trial that took {100 * gain:.0f} % off the error."
        )


def delayed(record: Data, delays: Sequence[int]) -> Data:
    """Before the record, each input is taken to have stood still."""
    earlier = np.maximum(np.arange(len(record))[:, None] - np.array(delays), 0)
    return record.with_signals(u=np.take_along_axis(np.asarray(record.u), earlier, axis=0))


def gain(cost: float, trial: float, values: int) -> float:
    """The share of the error that a lower negative log-likelihood takes off."""
    return float(-np.expm1((trial - cost) / values)) if trial < cost else 0.0
