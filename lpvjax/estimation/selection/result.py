"""What `identify` returns, and the sentences in which it describes itself."""

import dataclasses
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from lpvjax.analysis.next_experiment import NextExperiment, next_experiment
from lpvjax.analysis.response import frozen_poles
from lpvjax.data.faults import Fault
from lpvjax.data.scores import Scores
from lpvjax.estimation.selection.options import Attempt, Choice, OrderEvidence
from lpvjax.estimation.state_space.uncertainty import Uncertainty, uncertainty_of
from lpvjax.models.bases import PiecewiseLinear, Polynomial
from lpvjax.models.forecast import Forecasts
from lpvjax.models.lpvss import LPVSS
from lpvjax.records.experiment import Experiment

_MODES_SHOWN = 6

_LOSSES = {
    "prediction": "one-step prediction",
    "simulation": "the free run",
    "both": "the free run and one-step prediction together",
}


def format_summary(headline: str, sections: Mapping[str, Sequence[str]]) -> str:
    lines = [headline]
    for title, rows in sections.items():
        wrapper = textwrap.TextWrapper(98, initial_indent="  ", subsequent_indent=" " * 13)
        lines += ["", title, *map(wrapper.fill, rows)] if rows else []
    return "\n".join(lines)


def headline(model: LPVSS, lengths: Sequence[int]) -> str:
    signals = f"{', '.join(model.u_names) or 'noise'} -> {', '.join(model.y_names)}"
    scheduled = f"scheduled by {', '.join(model.p_names)}" if model.np else "time-invariant"
    records = f" in {len(lengths)} records" * (len(lengths) > 1)
    return f"{signals}, {scheduled}: nx = {model.nx}, from {sum(lengths)} samples{records}"


def expectation(expected: Scores, without_p: Scores | None) -> Iterator[str]:
    for k, name in enumerate(expected.names):
        plain = "" if without_p is None else f"; without p, {without_p.fit[k]:.1f} %"
        yield f"{expected.kind} of {name}: fit {expected.fit[k]:.1f} %{plain}"


def description(model: LPVSS, choices: Mapping[str, Choice]) -> Iterator[str]:
    if model.np:
        yield f"Scheduling {_scheduling(model)}"
    yield f"Dynamics   {_dynamics(model)}"
    if any(model.input_delay):
        late = zip(model.u_names, model.input_delay, strict=True)
        yield "Dead time  " + ", ".join(f"{samples} samples on {name}" for name, samples in late)
    if choices["stable"].value:
        where = "within the range of p" if model.p_limits is None else "for every p"
        yield "Stability  guaranteed" + f" {where}, however fast p moves" * bool(model.np)
    parts = ["the gain K"] * bool(np.asarray(model.K).any())
    parts += [f"a filter on the last {choices['error_lags'].value} errors"] * (
        model.error_filter is not None
    )
    yield f"Noise      {' and '.join(parts) or 'white, on the output alone'}"
    yield f"Fitted for {_LOSSES[choices['focus'].value]}"


def next_steps(experiment: NextExperiment | None, is_white: bool) -> Iterator[str]:
    if is_white:
        yield "The errors pass as noise: more data would improve it, and a wider search would not."
    if experiment is not None:
        yield str(experiment)


def _scheduling(model: LPVSS) -> str:
    arrays = {name: getattr(model, name) for name in "ABCDK"}
    arrays["the offsets"] = np.c_[model.state_offset, model.output_offset]
    varying = [name for name, M in arrays.items() if np.any(np.asarray(M)[1:])]
    if not varying:
        return "none: the model does not depend on p"
    shapes = {type(None): "affine", Polynomial: "polynomial", PiecewiseLinear: "piecewise linear"}
    shape = shapes.get(type(model.basis), "your function")
    spans = zip(model.p_names, *np.asarray(model.p_range), strict=True)
    where = " and ".join(f"{name} from {low:.4g} to {high:.4g}" for name, low, high in spans)
    held = "" if model.p_limits is None else ", and level from 5 % beyond"
    return f"LPV in {', '.join(varying)}: {shape} in {where}{held}"


def _dynamics(model: LPVSS) -> str:
    """Those of the frozen model, slowest first."""
    middle = np.asarray(model.p_range).mean(axis=0)
    poles = frozen_poles(model, middle)[0]
    rates = np.log(poles[poles.imag >= 0] + 1e-300 + 0j) / (model.dt or 1.0)
    unit = "s" if model.dt else "samples"

    def mode(rate: complex) -> str:
        if rate.real >= 0:
            return "a mode that does not decay"
        if not rate.imag:
            return f"time constant {-1 / rate.real:.3g} {unit}"
        per = "s" if model.dt else "sample"
        return f"{abs(rate):.3g} rad/{per}, damping {-rate.real / abs(rate):.2g}"

    modes = [mode(rate) for rate in sorted(rates, key=lambda rate: -rate.real)]
    modes[_MODES_SHOWN:] = [f"and {len(modes) - _MODES_SHOWN} faster"] * (len(modes) > _MODES_SHOWN)
    return "at the middle of p: " * bool(model.np) + "; ".join(modes)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Identification(Forecasts):
    """What `identify` returns: the model, and how it came about. Print it for a summary.

    Attributes:
        model: the model.
        x0: each record's fitted initial state.
        choices: the `value` and the `why` of each option of `identify` that shapes the model.
        attempts: the fits that were tried.
        orders: the evidence for the order, if that was chosen.
        simulation, prediction: the model's scores on the training records, from `x0`.
        expected: the scores to expect on new data: those on samples that the fit did not see. They
            are of free runs; or of one step, if the model has no input or is unstable.
        expected_time_invariant: the same for a model that does not depend on p.
        explains: whether its prediction errors on them pass as noise.
        warnings: reasons to doubt it.
        set_aside: the faulty samples, which neither the fit nor the scores have seen.
        baselines: for each record, the drift that was taken off its outputs; or None.

    Example:
        >>> data = lpv.studies.experiment(lpv.studies.benchmark_system(), 0, snr_db=20)
        >>> lpv.identify(data, nx=2).choices["focus"].value
        'prediction'
    """

    model: LPVSS
    x0: np.ndarray
    choices: Mapping[str, Choice]
    attempts: tuple[Attempt, ...]
    orders: OrderEvidence | None
    simulation: Scores
    prediction: Scores
    expected: Scores
    expected_time_invariant: Scores
    explains: bool
    warnings: tuple[str, ...]
    set_aside: tuple[Fault, ...]
    baselines: tuple[np.ndarray, ...] | None
    _experiment: Experiment
    _raised: tuple[str, ...]  # the warnings that are more than usual with measured data
    _rivals: Callable[[], tuple[LPVSS, ...]] = dataclasses.field(default=tuple, kw_only=True)

    @property
    def rivals(self) -> tuple[LPVSS, ...]:
        """The other models that the search fitted, in the order of `attempts`."""
        return self._rivals()

    @property
    def next_experiment(self) -> NextExperiment | None:
        """What to measure next: the `p`, `input` and `hold` at which the rivals disagree most.

        It is None if they agree everywhere to within half of the model's usual error.
        """
        return next_experiment(self.model)

    def uncertainty(self) -> Uncertainty:
        """The parameters' covariance, and confidence bands from it, as by `uncertainty`."""
        rules = self.choices["structure"].value
        entries = {name: rule for name, rule in rules.items() if not isinstance(rule, str)}
        return uncertainty_of(self.model, self._experiment, self.choices["focus"].value, entries)

    def __repr__(self) -> str:
        return self._summary(["Judge the model on a second record, with validate."])

    def _summary(self, advice: Sequence[str] = ()) -> str:
        """A command and the report show a validation beside it, and advise for themselves."""
        lengths = [len(record) for record in self._experiment.records]
        without_p = self.expected_time_invariant if self.model.np else None
        sections = {
            "To expect on new data": list(expectation(self.expected, without_p)),
            "Fit to the training data": f"{self.simulation}\n{self.prediction}".splitlines(),
            "The model": list(description(self.model, self.choices)),
            "Warnings": list(self.warnings),
            "Next": [*advice, *next_steps(self.next_experiment, self.explains)],
        }
        return format_summary(headline(self.model, lengths), sections)
