"""Which samples a fit does not see, and how it scores on them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from lpvjax.annotations import Tensor
from lpvjax.data.record import Data
from lpvjax.data.scores import Scores
from lpvjax.models.stateful import INITIAL_SAMPLES
from lpvjax.records.recording import Recording

# Each fit sees two thirds of the data. A single stretch at the end would be an extrapolation
# wherever p drifts, so the third that it does not see is spread over four stretches.
FOLDS, _STRETCHES = 3, 12


class Holdout:
    """The folds of a recording, each without every third of twelve stretches.

    The first samples of a record are in every fold. They give its initial state, as a user's do.
    """

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.fold = fold_of_samples(recording)

    @cached_property
    def folds(self) -> list[Recording]:
        return [self.recording.hiding(self.fold == k) for k in range(FOLDS)]

    def errors(self, runs: Sequence[np.ndarray]) -> Float[np.ndarray, "time ny"]:
        """Of each sample, from the errors of the fit that did not see it. NaN if there is none."""
        errors = np.full(self.recording.y.shape, np.nan)
        for k, run in enumerate(runs):
            errors[self.fold == k] = self.recording.where_seen(run)[self.fold == k]
        return errors

    def scores(self, runs: Sequence[np.ndarray], kind: str) -> Scores:
        """Without the samples beyond the p of their fold, as the whole fit has seen every p."""
        errors, is_beyond = self.errors(runs), self._beyond()
        if 2 * self.recording.seen[is_beyond].sum(axis=0).max() < np.isfinite(errors).sum(0).min():
            errors[is_beyond] = np.nan
        return self.recording.scores(errors, kind, ~np.isnan(errors))

    def _beyond(self) -> Bool[np.ndarray, " time"]:
        p, is_beyond = self.recording.p, np.zeros(len(self.fold), dtype=bool)
        for k in range(FOLDS):
            rest = p[self.fold != k]
            is_beyond |= ((p < rest.min(axis=0)) | (p > rest.max(axis=0))).any(axis=1)
        return is_beyond


def fold_of_samples(recording: Recording) -> Int[Tensor, " time"]:
    """The fold that leaves out each sample, or −1. The recording may be traced."""
    place = recording.seen.any(axis=1).cumsum()
    fold = _STRETCHES * place // (place[-1] + 1) % FOLDS
    is_head = [np.arange(n) < min(INITIAL_SAMPLES, n // 4) for n in recording.lengths]
    return fold - (fold + 1) * np.concat(is_head)


def fifths(records: Sequence[Data]) -> Int[np.ndarray, "time 1"]:
    """The fifth of its record that each sample is in. A growth needs stretches this long."""
    return np.concat([5 * np.arange(len(record)) // len(record) for record in records])[:, None]
