"""The runs of a grey box's fit, each from its own initial state: the records, or windows."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lpvjax.annotations import ArrayLike, Tensor
from lpvjax.data.checks import as_real, is_traced, namespace
from lpvjax.data.record import end_to_end
from lpvjax.data.scaling import Scale, scale_of
from lpvjax.errors import DataError
from lpvjax.estimation.pem.rest import Rest
from lpvjax.models.grey_box import GreyBox
from lpvjax.models.predictor import Sample
from lpvjax.numerics.derivatives import undifferentiated
from lpvjax.numerics.recursion import use_parallel
from lpvjax.records.experiment import Experiment
from lpvjax.records.recording import Recording


def initial_states(x0: ArrayLike | None, records: int, nx: int) -> Float[Any, "records nx"]:
    """As far as the user gives them, and NaN where they are to be fitted."""
    states = np.full(nx, np.nan) if x0 is None else as_real("x0", x0)
    if states.shape not in ((nx,), (records, nx)):
        raise DataError(f"x0 has shape {states.shape}, not ({nx},) or ({records}, {nx}).")
    if not is_traced(states) and np.isinf(states).any():
        raise DataError("x0 holds infinite values.")
    return namespace(states).broadcast_to(states, (records, nx))


class Runs(NamedTuple):
    """The recording's p is that of the model's predictor, and only its y is scaled."""

    recording: Recording
    origins: Int[np.ndarray, "runs 2"]
    known: Float[Any, "runs nx"]  # each one's x0, with NaN where that is fitted
    begins: np.ndarray  # whether it is the first of its stretch

    @classmethod
    def of(
        cls, model: GreyBox, experiment: Experiment, x0: Tensor, window: int, *, traced: bool
    ) -> "Runs":
        aligned, rests = experiment.aligned
        timed = [r.with_signals(p=model._samples_of(r).p, p_names=None) for r in aligned]
        y_scale = undifferentiated(scale_of(end_to_end(timed, "y"), centred=True))
        scales = Scale.identity(timed[0].nu), Scale.identity(timed[0].np), y_scale
        options = {"parallel": use_parallel(None), "spare": not traced}
        whole = Recording(timed, None, rests=rests, scales=scales, **options)
        recording = whole.in_windows(len(whole) / window) if window else whole
        origins = experiment.origins[experiment.kept][recording.starts]
        known = namespace(x0).where(origins[:, 1:] == 0, x0[origins[:, 0]], np.nan)
        return cls(recording, origins, known, np.isin(recording.starts, whole.starts))

    @property
    def y_size(self) -> Tensor:
        return self.recording.scales[2].size

    @property
    def free_x0(self) -> np.ndarray:
        """A traced x0 is known whole."""
        if is_traced(self.known):
            return np.broadcast_to(self.origins[:, 1:] > 0, self.known.shape)
        return np.isnan(self.known)

    def samples(self, rows: slice | np.ndarray) -> Sample:
        r = self.recording
        return Sample(r.u[rows], r.p[rows], r.y[rows])

    @property
    def typical(self) -> Sample:
        """The median of each signal, without y."""
        r = self.recording
        return Sample(*(namespace(s).sort(s, axis=0)[len(s) // 2] for s in (r.u, r.p)))

    def rest(self, signals: int) -> Rest | None:
        """Between the `signals` of p and the time are the changes over a sample, which are none."""
        rest = Rest.of(self.recording, "", is_affine=False)
        if rest is None:
            return None
        p = np.array(rest.before.p)
        p[:, signals:-1] = 0.0
        blind = np.full((len(p), self.recording.ny), np.nan)
        return dataclasses.replace(rest, before=Sample(rest.before.u, p, blind))
