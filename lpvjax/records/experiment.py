"""The user's records as a fit takes them: screened, and with all that was found out about them."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from lpvjax.core.annotations import Tensor
from lpvjax.core.checks import as_names, check_choice, is_traced, namespace
from lpvjax.core.errors import DataError, LPVError, warn
from lpvjax.core.threads import single_threaded_blas
from lpvjax.data import faults
from lpvjax.data.angles import wraps
from lpvjax.data.excitation import (
    aliasing,
    begins_at_rest,
    feedback,
    is_constant,
    redundant,
    resting_input,
    weaknesses,
)
from lpvjax.data.record import Data, by_channel, end_to_end, stretches, with_outputs
from lpvjax.models.base import AbstractModel
from lpvjax.models.bases import Basis
from lpvjax.models.delays import Delays, Rests
from lpvjax.models.state_space import AbstractStateSpace
from lpvjax.numerics.recursion import use_parallel
from lpvjax.records.recording import Recording

Beginning = Literal["rest", "free"]
Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    """Each stretch without a gap counts as a record. Samples are counted along them, end to end."""

    logged: list[Data]
    origins: Int[np.ndarray, "time 2"]  # each sample's record and place, as the user counts them
    labels: dict[str, Any]  # for the model
    delays: Delays
    rests: Rests
    suspects: Sequence[faults.Suspect] = ()  # the outputs that are left out
    baseline: Float[np.ndarray, "time ny"] | None = None  # the drift that is taken off them
    set_aside: tuple[faults.Fault, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Sequence[Data], *, robust: bool | None = False) -> "Experiment":
        """Split at the gaps; and unless `robust` is false, without the faults that are plain."""
        given, plain = (given, []) if robust is False else faults.without_plain_faults(given)
        logged = []
        origins = []
        gaps = []
        for number, record in enumerate(given):
            parts = _usable_parts(record)
            for part in parts:
                places = np.arange(part.start, part.stop, dtype=np.int32)
                logged.append(record if len(places) == len(record) else record[part])
                origins.append(np.c_[np.full_like(places, number), places])
            gaps += _on_gaps(record, number, parts)
        if not logged:
            raise DataError("No sample has u, p and an output all known: " + " ".join(gaps))
        return cls(
            logged=logged,
            origins=np.concat(origins),
            labels=logged[0].labels,
            delays=Delays((0,) * logged[0].nu),
            rests=[None] * len(logged),
            suspects=() if robust is False else faults.wild_outputs(logged),
            set_aside=tuple(plain),
            warnings=(*faults.of_plain_faults(plain), *gaps),
        )

    def but(self, **changes: Any) -> "Experiment":
        return dataclasses.replace(self, **changes)

    def with_warnings(self, *sentences: str) -> "Experiment":
        return self.but(warnings=self.warnings + sentences)

    def fits_as(self, other: "Experiment") -> bool:
        """Whether a fit sees no difference between two forms of one experiment."""
        is_timed_alike = self.delays == other.delays and self.rests is other.rests
        return is_timed_alike and np.array_equal(self.y, other.y, equal_nan=True)

    def reported(self, result: Result) -> Result:
        """The result with what was found, after its warnings have been raised."""
        for sentence in self.warnings:
            warn(sentence)
        found = {"set_aside": self.set_aside, "baselines": self.baselines}
        return dataclasses.replace(result, warnings=self.warnings, **found)  # type: ignore[type-var]

    def delayed(self, input_delay: Sequence[int]) -> "Experiment":
        return self.but(delays=self.delays._replace(input_delay=tuple(input_delay)))

    def labelled_as(self, model: AbstractModel) -> "Experiment":
        """With the model's sample time and names, where the records have none of their own."""
        first = self.logged[0]
        unnamed = {f"{s}_names": as_names(s, None, getattr(first, f"n{s}")) for s in "upy"}
        own = {name: label for name, label in first.labels.items() if label != unnamed.get(name)}
        return self.but(labels=model.labels | own)

    def beginning(self, x0: str | None) -> "Experiment":
        """By the user's word, or as the signals show. A stretch after a gap is never at rest."""
        check_choice("x0", x0, (None, "rest", "free"))
        if x0 is None:
            firsts = (r for r, is_first in self._with_firsts() if is_first)
            x0 = "rest" if all(map(begins_at_rest, firsts)) else "free"
        if x0 == "free":
            return self
        return self.but(rests=[resting_input(r) if f else None for r, f in self._with_firsts()])

    def after_inputs(self, inputs: Sequence[Tensor]) -> "Experiment":
        """With each record's input known to have stood at this value before it."""
        pairs = zip(inputs, self._with_firsts(), strict=True)
        return self.but(rests=[u if is_first else None for u, (_, is_first) in pairs])

    def _with_firsts(self) -> list[tuple[Data, bool]]:
        numbers = self.origins[self.starts, 0]
        return list(zip(self.logged, np.diff(numbers, prepend=-1) > 0, strict=True))

    @property
    def lengths(self) -> list[int]:
        return [len(record) for record in self.logged]

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum([0, *self.lengths[:-1]])

    @cached_property
    def measured(self) -> list[Data]:
        """Without the faulty samples, but with the drift, which the next record will have too."""
        if not self.suspects:
            return self.logged
        y = np.asarray(end_to_end(self.logged, "y"))
        return with_outputs(self.logged, np.where(faults.mask_of(self.suspects, y), np.nan, y))

    @cached_property
    def records(self) -> list[Data]:
        """Those to fit."""
        if self.baseline is None:
            return self.measured
        return with_outputs(self.measured, end_to_end(self.measured, "y") - self.baseline)

    @property
    def y(self) -> Float[np.ndarray, "time ny"]:
        return np.asarray(end_to_end(self.records, "y"))

    @property
    def baselines(self) -> tuple[np.ndarray, ...] | None:
        return None if self.baseline is None else tuple(np.split(self.baseline, self.starts[1:]))

    @property
    def kept(self) -> Bool[np.ndarray, " time"]:
        """The samples of the `aligned` records."""
        pairs = zip(self.lengths, self.rests, strict=True)
        return np.concat([np.arange(length) >= self.delays.lost(rest) for length, rest in pairs])

    @property
    def aligned(self) -> tuple[list[Data], Rests]:
        """The records for a model without delays, and their rests."""
        pairs = self.delays.align(self.records, self.rests)
        return [record for record, _ in pairs], [rest for _, rest in pairs]

    def recording(
        self, basis: Basis | None, *, parallel: bool | None = None, spare: bool = True
    ) -> Recording:
        records, rests = self.aligned
        return Recording(records, basis, parallel=use_parallel(parallel), spare=spare, rests=rests)

    def initial_states(self, model: AbstractStateSpace, fitted: Tensor) -> Tensor:
        """From those of the aligned records to those of these, with the inputs on their way."""
        if not self.delays.longest:
            return fitted
        xp = namespace(model, fitted, self.rests)
        rows = iter(fitted)
        states = []
        for record, rest in zip(self.records, self.rests, strict=True):
            x0 = next(rows) if len(record) > self.delays.lost(rest) else None
            if rest is None:
                states.append(
                    model._start_of(record[: model._initial_samples], model._initial_samples)[0]
                )
            else:
                states.append(xp.append(x0, xp.repeat(rest, np.array(self.delays.input_delay))))
        return xp.stack(states)


def _usable_parts(record: Data) -> list[slice]:
    if is_traced(record):
        return [slice(0, len(record))]
    return [part for part in stretches(record) if not np.isnan(record.y[part]).all()]


def _on_gaps(record: Data, number: int, parts: list[slice]) -> list[str]:
    lost = len(record) - sum(part.stop - part.start for part in parts)
    if not lost:
        return []
    has_gaps = np.isnan(np.c_[record.u, record.p]).any(axis=0)
    names = ", ".join(np.array(record.u_names + record.p_names, dtype=str)[has_gaps])
    return [
        f"Record {number + 1} has gaps in {names or 'all of y'}: it was split into {len(parts)} "
        f"parts, each with its own initial state, and {lost} samples were left out."
    ]


def screen_records(
    given: Sequence[Data], *, robust: bool | None = False, is_form_known: bool = False
) -> Experiment:
    """The experiment, with a warning for each reason that its signals give to doubt it."""
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise LPVError("Identification needs float64. Unset JAX_ENABLE_X64, or set it to 1.")
    if is_traced(given):
        return Experiment.of(given, robust=robust)
    experiment = Experiment.of(list(map(by_channel, given)), robust=robust)
    _check_sizes(experiment.logged)
    return experiment.with_warnings(*record_doubts(experiment.records, is_form_known=is_form_known))


@single_threaded_blas()
def record_doubts(records: Sequence[Data], *, is_form_known: bool) -> list[str]:
    """Known equations, or a model that knows the rest, can do with a constant or a single sine."""
    sentences: list[str] = []
    for role, kind in (("p", "scheduling signal"), ("u", "input")):
        signals = np.asarray(end_to_end(records, role))
        names = np.array(getattr(records[0], f"{role}_names"), dtype=str)
        counts = [not (is_form_known and is_constant(signal)) for signal in signals.T]
        sentences += redundant(kind, names[counts].tolist(), signals[:, counts])
    if is_form_known:
        return [*sentences, *feedback(records), *wraps(records)]
    return [*sentences, *weaknesses(records), *aliasing(records)]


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
