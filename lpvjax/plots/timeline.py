"""A validation's records end to end, and where along them the model is at its worst."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lpvjax.analysis.validation import Validation
from lpvjax.models.self_scheduled import SelfScheduled

_REGIONS = 12

# A close-up is a twentieth of the samples, but has a shape to see and single samples to tell apart.
_CLOSE_UP_SHARE, _CLOSE_UP_SAMPLES = 20, (40, 200)


class Regions(NamedTuple):
    """Even steps of one scheduling signal, and the error in each. It is NaN without samples."""

    edges: Float[np.ndarray, " regions+1"]
    counts: Int[np.ndarray, " regions"]
    rms: Float[np.ndarray, "regions ny"]
    mean: Float[np.ndarray, "regions ny"]


class Timeline(NamedTuple):
    """`p` includes the signals that a model computes for itself. `kind` is that of `y_hat`."""

    kind: str
    dt: float | None
    starts: Int[np.ndarray, " records+1"]
    u: Float[np.ndarray, "time nu"]
    p: Float[np.ndarray, "time np"]
    y: Float[np.ndarray, "time ny"]
    y_hat: Float[np.ndarray, "time ny"]
    u_names: tuple[str, ...]
    p_names: tuple[str, ...]
    y_names: tuple[str, ...]

    @classmethod
    def of(cls, validation: Validation) -> "Timeline":
        model, runs, kind = validation.model, validation.runs, shown_kind(validation)
        u, p, y = (np.concat([getattr(run.record, name) for run in runs]) for name in "upy")
        p_names = model.p_names
        if isinstance(model, SelfScheduled):
            p_names, fed_back = model.lpvss.p_names, kind == "prediction"
            p = np.concat(
                [model.scheduling(r.u, r.p, r.y if fed_back else None, x0=x0) for r, x0, *_ in runs]
            )
        y_hat = within_reach(np.concat([getattr(run, kind) for run in runs]), y)
        starts = np.cumsum([0, *(len(run.record) for run in runs)])
        dt = model.dt or runs[0].record.dt
        return cls(kind, dt, starts, u, p, y, y_hat, model.u_names, p_names, model.y_names)

    @property
    def time(self) -> Float[np.ndarray, " time"]:
        return np.arange(len(self.y)) * (self.dt or 1.0)

    def worst_stretch(self) -> slice:
        """The samples of one record with the most squared error, each output against its spread."""
        length = int(np.clip(len(self.y) // _CLOSE_UP_SHARE, *_CLOSE_UP_SAMPLES))
        squares = np.nansum(((self.y - self.y_hat) / np.nanstd(self.y, axis=0)) ** 2, axis=1)
        summed, first = np.r_[0, squares.cumsum()], np.arange(len(squares))
        record = np.searchsorted(self.starts, first, side="right") - 1
        last = np.minimum(first + length, self.starts[record + 1])
        first = np.maximum(last - length, self.starts[record])
        worst = (summed[last] - summed[first]).argmax()
        return slice(int(first[worst]), int(last[worst]))

    def regions(self, signal: int, also: np.ndarray) -> Regions:
        """They span this signal's values, and those in `also`."""
        p, errors = self.p[:, signal], self.y - self.y_hat
        values = np.r_[p[np.isfinite(p)], also]
        low, high = values.min(), values.max()
        margin = 0.5 * max(abs(low), 1.0) * np.isclose(low, high, rtol=1e-9, atol=0)
        edges = np.linspace(low - margin, high + margin, _REGIONS + 1)
        region = np.where(np.isfinite(p), np.digitize(p, edges[1:-1]), _REGIONS)

        def totals(weights: np.ndarray) -> np.ndarray:
            return np.transpose([np.bincount(region, w, _REGIONS)[:_REGIONS] for w in weights.T])

        known, errors = totals(1.0 * ~np.isnan(errors)), np.nan_to_num(errors)
        known[known == 0] = np.nan
        rms, mean = np.sqrt(totals(errors**2) / known), totals(errors) / known
        return Regions(edges, np.histogram(p, edges)[0], rms, mean)


def shown_kind(validation: Validation) -> str:
    """A model that has no input, or whose simulation diverges, is shown by its prediction."""
    return (
        "simulation" if validation.model.nu and validation.verdict != "unstable" else "prediction"
    )


def time_label(dt: float | None) -> str:
    return "time (s)" if dt else "sample"


def within_reach(y_hat: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Far off the axes, a run that diverges would overflow the drawing."""
    low, high = np.nanmin(y, axis=0), np.nanmax(y, axis=0)
    return y_hat.clip(low - 100 * (high - low), high + 100 * (high - low))
