"""Tests of whether a model's one-step errors are noise."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtri

from lpvjax.data.checks import Signal
from lpvjax.data.correlation import bound, overlap, scores
from lpvjax.models.words import kron

# How often each reported test may fail a model that is exactly right.
FALSE_ALARMS = 0.01

# The same for each part of the one answer on which a search relies, and how far back that looks.
FALSE_ALARMS_IN_A_SEARCH, _LAGS = 1e-3, 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ResidualTest:
    """The correlation of each output's error with other signals, at each of some lags.

    Attributes:
        title: what is tested.
        lags, outputs, signals: the axes of `scores`.
        scores: the correlations, in standard deviations. If the errors are noise, all of them
            together stay within ± `bound` on 99 % of records.

    Example:
        >>> true = lpv.studies.benchmark_system()
        >>> lpv.validate(true, lpv.studies.experiment(true, 0, snr_db=20)).residuals["u"].passed
        True
    """

    title: str
    lags: Int[np.ndarray, " lags"]
    outputs: tuple[str, ...]
    signals: tuple[str, ...]
    scores: Float[np.ndarray, "lags ny signals"]

    @property
    def bound(self) -> float:
        return bound(self.scores.size, FALSE_ALARMS)

    @property
    def peak(self) -> float:
        return float(np.abs(self.scores).max())

    @property
    def passed(self) -> bool:
        return self.peak <= self.bound

    def __repr__(self) -> str:
        size = f"peak {self.peak:.1f}, bound {self.bound:.1f}"
        if self.passed:
            return f"{self.title}: passed ({size})"
        lag, output, signal = np.unravel_index(np.abs(self.scores).argmax(), self.scores.shape)
        where = f"{self.outputs[output]} with {self.signals[signal]} at lag {self.lags[lag]}"
        return f"{self.title}: failed ({size}), worst for the error of {where}"


class Residuals:
    """Errors, NaN where missing, beside u and the scheduling functions, of records end to end."""

    def __init__(
        self,
        errors: Signal,
        u: Signal,
        functions: Signal,
        lengths: Sequence[int],
        lags: int = _LAGS,
    ) -> None:
        # The largest twentieth is cut down: a few bursts would otherwise swamp every sum.
        limit = np.nanquantile(np.abs(errors), 0.95, axis=0)
        errors = np.clip(errors, -limit, limit)
        sizes = np.abs(errors) - np.nanmean(np.abs(errors), axis=0)
        # Zeros between the records keep one's errors from meeting another's signals.
        ends = np.cumsum(lengths)
        joints, self.lags = np.repeat(ends[ends < len(errors)], lags), lags
        self.errors, self.sizes, self.u, self.functions = (
            np.insert(np.where(np.isnan(signal), 0.0, signal), joints, 0.0, axis=0)
            for signal in (errors, sizes, _standardized(u), _standardized(functions))
        )

    def tests(
        self, outputs: Sequence[str], inputs: Sequence[str], terms: Sequence[str]
    ) -> dict[str, ResidualTest]:
        """The tests "whiteness", "u" and "mu_u", as far as there are inputs and scheduling."""

        def test(title: str, lags: range, signals: Sequence[str], z: np.ndarray) -> ResidualTest:
            return ResidualTest(title, np.array(lags), tuple(outputs), tuple(signals), z)

        past, present, e = range(1, self.lags + 1), range(self.lags + 1), self.errors
        own = [f"the error of {name}" for name in outputs]
        tests = {"whiteness": test("whiteness", past, own, scores(e, e, past))}
        plain, *scheduled = self._scores(e, self.u, present)
        if inputs:
            tests["u"] = test("correlation with u", present, inputs, plain)
        if inputs and terms:
            names = [f"{when}{t} × {u}" for when in ("", "present ") for t in terms for u in inputs]
            tests["mu_u"] = test("correlation with μ ⊗ u", present, names, np.concat(scheduled, 2))
        return tests

    def are_white(self, rate: float = FALSE_ALARMS_IN_A_SEARCH) -> bool:
        """The same correlations as one answer, with some more, their sum, and even size.

        The present input is left out, since in closed loop it follows the noise.
        """
        lags = range(1, self.lags + 1)
        power, axes = np.linalg.eigh(self.errors.T @ self.errors / len(self.errors))
        errors = self.errors @ axes / np.sqrt(np.maximum(power, 1e-10 * power[-1] + 1e-300))
        past = np.concat([errors, self.u], axis=1)
        plain, early, late = self._scores(errors, past, lags)
        z, summed = np.concat([plain, early, late], axis=2), np.append(plain, early)
        # With slow p, a wrong minimum can leave nothing but products of C(p) and B(p).
        both = scores(kron(errors, self.functions), kron(self.functions, self.u), lags)
        z = np.append(z, both)
        clustering = scores(self.sizes, self.sizes, lags).sum(axis=0).diagonal() / self.lags**0.5
        # Scores of similar signals move together, which leaves their sum fewer degrees of freedom.
        shared = overlap(np.c_[past, kron(self.functions, past)], self.lags)
        return bool(
            np.abs(z).max() < bound(z.size, rate)
            and clustering.max() < bound(len(power), rate)
            and summed @ summed < shared * chdtri(summed.size / shared, rate)
        )

    def _scores(self, errors: np.ndarray, signals: np.ndarray, lags: range) -> list[np.ndarray]:
        """With the signals; times μ at their time, which shows B(p); and at the error's, C(p)."""
        early = scores(errors, kron(self.functions, signals), lags)
        late = scores(kron(errors, self.functions), signals, lags).reshape(early.shape)
        return [scores(errors, signals, lags), early, late]


def _standardized(signal: Signal) -> np.ndarray:
    """A constant channel becomes exactly zero."""
    centred = (signal - signal.mean(axis=0)) * (np.ptp(signal, axis=0) > 0)
    return np.asarray(centred / (centred.std(axis=0) + 1e-300))
