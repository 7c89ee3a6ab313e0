"""Judge a way of fitting by its runs on samples that it did not see."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from lpvjax.analysis.scores import Scores
from lpvjax.estimation.state_space.fits import Fit, fitted
from lpvjax.estimation.state_space.problem import scores_of
from lpvjax.estimation.state_space.recording import MARGIN, Recording
from lpvjax.estimation.state_space.restarts import relative_error, restarted_errors
from lpvjax.threads import concurrently

# Each fit sees two thirds of the data. A single stretch at the end would be an extrapolation
# wherever p drifts, so the third that it does not see is spread over four stretches.
FOLDS, STRETCHES = 3, 12


class Holdout:
    """The folds of a recording: whole records where the others can stand in, else stretches."""

    def __init__(self, recording: Recording) -> None:
        self.recording, self.stretches = recording, recording.in_windows(STRETCHES, of_seen=True)
        self.fold = _dealt(self.stretches)
        records = _dealt(recording)
        for fold in range(FOLDS):
            if _can_be_left_out(recording, records == fold):
                self.fold[records == fold] = fold
        if np.bincount(self.fold, minlength=FOLDS).min() < len(recording) / FOLDS / 2:
            self.fold = _dealt(self.stretches)
        self.folds = [recording.hiding(self.fold == fold) for fold in range(FOLDS)]
        self._cuts: dict[tuple[int | None, int], Recording] = {}

    def cut(self, fold: int | None, window: int) -> Recording:
        """A fold or the whole, in windows of about this length if it is not 0; laid out once."""
        whole = self.recording if fold is None else self.folds[fold]
        if window and (fold, window) not in self._cuts:
            self._cuts[fold, window] = whole.in_windows(len(whole) / window)
        return self._cuts.get((fold, window), whole)

    def errors(self, fits: Sequence[Fit], *, free_run: bool = True) -> Float[np.ndarray, "time ny"]:
        """Of each sample in the fit that did not see it, or in the only one; twice for a free run.

        One run starts at each record and one at each stretch. The first shows errors that build up,
        and the second those of a state that has to be found from a few samples.
        """

        def of(fit: Fit) -> np.ndarray:
            problem = fit.problem
            if free_run:
                return restarted_errors(
                    problem, fit.point, self.recording, self.stretches, run=fit.run
                )
            errors = problem.but(recording=self.recording).run(fit.point).errors
            return np.where(self.recording.seen, errors, np.nan)[None]

        errors = np.stack([of(fit) for fit in fits])
        unseen = errors[self.fold % len(fits), :, np.arange(len(self.fold))]
        return np.concat(unseen.swapaxes(0, 1))

    def error(self, fits: Sequence[Fit]) -> float:
        """The typical relative error of a stretch: the square of the mean of the roots.

        A plain sum of squares would be that of the one stretch to which a fold has to extrapolate.
        """
        errors = self.errors(fits)
        parts = np.array_split(errors[~np.isnan(errors).all(axis=1)], 2 * STRETCHES)
        return float(np.mean([relative_error(part) ** 0.5 for part in parts]) ** 2)

    def refits(self, fit: Fit, steps: int) -> list[Fit]:
        """A fit again on each fold, from where it ended. That suits a minimum beyond doubt."""

        def refit(fold: Recording) -> Fit:
            problem = fit.problem.but(recording=fold)
            return fitted(problem, fit.point, steps, damping=1e-6, prior=fit.prior)

        return list(concurrently(lambda fold=fold: refit(fold) for fold in self.folds))  # type: ignore[misc]

    def scores(self, fits: Sequence[Fit], *, free_run: bool = True) -> Scores:
        errors, r = self.errors(fits, free_run=free_run), self.recording
        y = np.where(np.isnan(errors), np.nan, np.resize(r.y, errors.shape))
        kind = "simulation" if free_run else "prediction"
        return scores_of(y, errors, fits[0].problem.frame, kind, r.records[0].y_names)


def _dealt(recording: Recording) -> np.ndarray:
    return np.repeat(np.arange(len(recording.lengths)) % FOLDS, recording.lengths)


def _can_be_left_out(recording: Recording, samples: np.ndarray) -> bool:
    """Whether these are at most half of the data, and their p is within the range of the rest.

    To leave out the only cold record would test an extrapolation that the whole fit never makes.
    """
    if not 0 < samples.mean() <= 0.5:
        return False
    own, rest = recording.p[samples], recording.p[~samples]
    slack = MARGIN * np.ptp(recording.p, axis=0)
    return bool(((own >= rest.min(axis=0) - slack) & (own <= rest.max(axis=0) + slack)).all())
