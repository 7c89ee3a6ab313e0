"""Tests of whether a model's one-step errors are noise."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from lpvjax.core.checks import Signal
from lpvjax.data.scores import bound, scores
from lpvjax.models.words import kron

# How often each reported test may fail a model that is exactly right.
FALSE_ALARMS = 0.01

_LAGS = 20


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
        # Zeros between the records keep one's errors from meeting another's signals.
        ends = np.cumsum(lengths)
        joints = np.repeat(ends[ends < len(errors)], lags)
        self.lags = lags
        self.errors, self.u, self.functions = (
            np.insert(np.where(np.isnan(signal), 0.0, signal), joints, 0.0, axis=0)
            for signal in (errors, _standardize(u), _standardize(functions))
        )

    def tests(
        self, outputs: Sequence[str], inputs: Sequence[str], terms: Sequence[str]
    ) -> dict[str, ResidualTest]:
        """The tests "whiteness", "u" and "mu_u", as far as there are inputs and scheduling."""

        def test(title: str, lags: range, signals: Sequence[str], z: np.ndarray) -> ResidualTest:
            return ResidualTest(title, np.array(lags), tuple(outputs), tuple(signals), z)

        past = range(1, self.lags + 1)
        present = range(self.lags + 1)
        e = self.errors
        own = [f"the error of {name}" for name in outputs]
        tests = {"whiteness": test("whiteness", past, own, scores(e, e, past))}
        plain, *scheduled = self._scores(e, self.u, present)
        if inputs:
            tests["u"] = test("correlation with u", present, inputs, plain)
        if inputs and terms:
            names = [f"{when}{t} × {u}" for when in ("", "present ") for t in terms for u in inputs]
            tests["mu_u"] = test("correlation with μ ⊗ u", present, names, np.concat(scheduled, 2))
        return tests

    def _scores(self, errors: np.ndarray, signals: np.ndarray, lags: range) -> list[np.ndarray]:
        """With the signals; times μ at their time, which shows B(p); and at the error's, C(p)."""
        early = scores(errors, kron(self.functions, signals), lags)
        late = scores(kron(errors, self.functions), signals, lags).reshape(early.shape)
        return [scores(errors, signals, lags), early, late]


def _standardize(signal: Signal) -> np.ndarray:
    """A constant channel becomes exactly zero."""
    centred = (signal - signal.mean(axis=0)) * (np.ptp(signal, axis=0) > 0)
    return np.asarray(centred / (centred.std(axis=0) + 1e-300))
