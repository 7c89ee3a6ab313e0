"""A fit of any kind, as the checks of its records see it: by its outputs alone."""

import copy
import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from lpvjax.data.correlation import is_uncorrelated
from lpvjax.errors import LPVError
from lpvjax.records.experiment import Experiment

Fitted = TypeVar("Fitted")

# Errors below this share of an output's deviation are rounding, whose pattern means nothing.
_EXACT = 1e-6


class Fitter(NamedTuple, Generic[Fitted]):
    """`fit` may go on from the fit before it, if there is one.

    `outputs` gives a fit's own along the aligned records, also where y is missing: those of the
    free run, in which one fault is one error, or the predictions if that diverges.
    """

    fit: Callable[[Experiment, Fitted | None], Fitted]
    outputs: Callable[[Fitted], np.ndarray]

    def tried(self, experiment: Experiment, before: Fitted | None = None) -> "Trial[Fitted]":
        return Trial(self, experiment, self.fit(experiment, before))


@dataclasses.dataclass(eq=False)
class Trial(Generic[Fitted]):
    fitter: Fitter[Fitted]
    experiment: Experiment
    fit: Fitted

    def on(self, experiment: Experiment) -> "Trial[Fitted]":
        """This trial itself, if the other gives no fit."""
        try:
            return self.fitter.tried(experiment, self.fit)
        except LPVError:
            return self

    @cached_property
    def again(self) -> "Trial[Fitted]":
        """A fair rival for one that went on from here, and so has had more steps."""
        return self.on(self.experiment)

    def noting(self, experiment: Experiment) -> "Trial[Fitted]":
        """With an experiment that differs only in what it reports."""
        other = copy.copy(self)
        other.experiment = experiment
        return other

    @cached_property
    def outputs(self) -> Float[np.ndarray, "time ny"]:
        """NaN at the samples that a delay leaves out."""
        own, kept = self.fitter.outputs(self.fit), self.experiment.kept
        if kept.all():
            return own
        outputs = np.full((len(kept), own.shape[1]), np.nan)
        outputs[kept] = own
        return outputs

    @property
    def errors(self) -> Float[np.ndarray, "time ny"]:
        return self.experiment.y - self.outputs

    @cached_property
    @np.errstate(all="ignore")
    def leaves_a_pattern(self) -> bool:
        errors = np.nan_to_num(self.errors, posinf=np.nan, neginf=np.nan)
        is_rounding = (errors.std(axis=0) < _EXACT * np.nanstd(self.experiment.y, axis=0)).all()
        return bool(np.isfinite(errors).all() and not is_rounding and not is_uncorrelated(errors))

    @np.errstate(all="ignore")
    def gain_over(self, other: "Trial") -> float:
        """The share that it takes off the other's error, on the samples that both have."""
        both = self.experiment.kept & other.experiment.kept
        seen = both[:, None] & ~np.isnan(self.experiment.y)
        ours, theirs = (np.linalg.norm(np.where(seen, t.errors, 0), axis=0) for t in (self, other))
        return float(np.nan_to_num(1 - np.exp(np.log(ours / theirs).mean())))
