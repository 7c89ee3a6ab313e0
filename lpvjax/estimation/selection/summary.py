"""The sentences in which a result describes itself."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from lpvjax.analysis.next_experiment import NextExperiment
from lpvjax.analysis.response import frozen_poles
from lpvjax.data.scores import Scores
from lpvjax.estimation.selection.options import Choice
from lpvjax.models.bases import PiecewiseLinear, Polynomial
from lpvjax.models.lpvss import LPVSS
from lpvjax.spelling import either

_MODES_SHOWN = 6

_LOSSES = {
    "prediction": "one-step prediction",
    "simulation": "the free run",
    "both": "the free run and one-step prediction together",
}


def laid_out(headline: str, sections: Mapping[str, Sequence[str]]) -> str:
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
    yield f"Judge the model on a second record, with {either('validate', '--validate')}."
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
            return "one that does not decay"
        lag = f"{-1 / rate.real:.3g} {unit}"
        return f"{lag} (period {2 * np.pi / abs(rate.imag):.3g})" if rate.imag else lag

    modes = [mode(rate) for rate in sorted(rates, key=lambda rate: -rate.real)]
    modes[_MODES_SHOWN:] = [f"and {len(modes) - _MODES_SHOWN} faster"] * (len(modes) > _MODES_SHOWN)
    return f"time constants{' at the middle of p' * bool(model.np)}: {', '.join(modes)}"
