"""Which samples a fit does not see, and how it scores on them."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from lpvjax.data.record import Data
from lpvjax.data.scores import Scores
from lpvjax.models.state_space import INITIAL_SAMPLES
from lpvjax.records.recording import MARGIN, Recording

# Each fit sees two thirds of the data. A single stretch at the end would be an extrapolation
# wherever p drifts, so the third that it does not see is spread over four stretches.
FOLDS, _STRETCHES = 3, 12


class Holdout:
    """The folds of a recording: whole records where the others can stand in, else stretches.

    The first samples of a record are in every fold. They give its initial state, as a user's do.
    """

    def __init__(self, recording: Recording) -> None:
        stretches = _dealt(recording.in_windows(_STRETCHES, of_seen=True))
        records = _dealt(recording)
        fold = stretches.copy()
        for k in range(FOLDS):
            if _can_be_left_out(recording, records == k):
                fold[records == k] = k
        if np.bincount(fold, minlength=FOLDS).min() < len(recording) / FOLDS / 2:
            fold = stretches
        for first, length in zip(recording.starts, recording.lengths, strict=True):
            fold[first : first + min(INITIAL_SAMPLES, length // 4)] = -1
        self.recording = recording
        self.fold = fold
        self.folds = [recording.hiding(fold == k) for k in range(FOLDS)]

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


def fifths(records: Sequence[Data]) -> Int[np.ndarray, "time 1"]:
    """The fifth of its record that each sample is in. A growth needs stretches this long."""
    return np.concat([5 * np.arange(len(record)) // len(record) for record in records])[:, None]


def _dealt(recording: Recording) -> np.ndarray:
    return np.repeat(np.arange(len(recording.lengths)) % FOLDS, recording.lengths)


def _can_be_left_out(recording: Recording, samples: np.ndarray) -> bool:
    """Whether the rest is half of each output or more, and covers the p of these samples.

    To leave out the only cold record would test an extrapolation that the whole fit never makes.
    """
    seen = recording.seen
    if not samples.any() or (2 * seen[samples].sum(axis=0) > seen.sum(axis=0)).any():
        return False
    own, rest = recording.p[samples], recording.p[~samples]
    slack = MARGIN * np.ptp(recording.p, axis=0)
    return bool(((own >= rest.min(axis=0) - slack) & (own <= rest.max(axis=0) + slack)).all())
