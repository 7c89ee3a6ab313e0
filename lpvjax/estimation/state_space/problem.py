"""One estimation problem: which parameters are free, and in which units they are held."""

import dataclasses
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import lax

from lpvjax.data.checks import is_traced, namespace
from lpvjax.data.scaling import Scale
from lpvjax.errors import DataError
from lpvjax.estimation.pem import descent
from lpvjax.estimation.pem.chunks import Chunks
from lpvjax.estimation.pem.descent import Prior
from lpvjax.estimation.state_space.frame import Frame, unscaled_moment
from lpvjax.estimation.state_space.layout import Layout
from lpvjax.estimation.state_space.recording import Recording
from lpvjax.estimation.state_space.structure import Structure, has_entries, held_values
from lpvjax.models.filters import Matrices
from lpvjax.models.lpvss import LPVSS, from_matrices
from lpvjax.models.words import check_memory

FOCUSES = ("prediction", "simulation")


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What to fit to a recording. Parameters are vectors in this problem's scaled `frame`."""

    recording: Recording
    nx: int
    structure: Structure
    focus: str = "prediction"
    ridge: Any = 0.0
    state_size: Any = None

    def but(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    @cached_property
    def layout(self) -> Layout:
        r = self.recording
        return Layout(self.nx, r.nu, r.ny, r.terms, len(r.records))

    @cached_property
    def held(self) -> Matrices:
        no_gain = {"K": "zero"} if self.focus == "simulation" else {}
        return held_values({**self.structure, **no_gain}, self.layout)

    @cached_property
    def free(self) -> np.ndarray:
        return np.isnan(self.layout.pack(self.held, np.full(self.layout.records * self.nx, np.nan)))

    @property
    def shifts(self) -> bool:
        """Whether the offsets are free enough to absorb a shift of the state or of u."""
        return bool(np.isnan(self.held.b).all() and np.isnan(self.held.d).all())

    @cached_property
    def _laid_out(self) -> tuple[list[Scale], Chunks]:
        # Taking off a mean mixes parameters, so it is done only where all that it mixes are free.
        u, p, y = self.shifts, not has_entries(self.structure), np.isnan(self.held.d[0]).all()
        return self.recording.laid_out("u" * u + "p" * p + "y" * bool(y))

    @property
    def chunks(self) -> Chunks:
        return self._laid_out[1]

    @cached_property
    def frame(self) -> Frame:
        size = np.ones(self.nx) if self.state_size is None else self.state_size
        u, p, y = self._laid_out[0]
        return Frame(u, p, y, Scale(np.zeros(self.nx), size))

    @cached_property
    def values(self) -> float:
        """How many numbers are fitted."""
        return float(np.sum(jax.device_get(self.chunks.samples)))

    @property
    def parameters(self) -> int:
        """How many of the free parameters are more than a choice of state basis."""
        basis = 0 if has_entries(self.structure) else self.nx * (self.nx + self.shifts)
        return int(self.free.sum()) - basis

    @property
    def tolerance(self) -> float:
        """A gain in nats that is statistically nothing, or a negligible share of the error."""
        return max(0.3, self.parameters / 200, 1e-4 * min(self.values, 3e4))

    @property
    def flops(self) -> float:
        """The rough cost of a step."""
        return self.recording.length * self.layout.ny * self.layout.size**2

    def check(self) -> None:
        """Refuse a problem that has no answer."""
        if self.focus == "simulation" and not self.layout.nu:
            raise DataError(
                'Without an input there is nothing to simulate: use focus="prediction".'
            )
        check_memory(
            12 * self.layout.size**2,
            f"nx = {self.nx} with {self.layout.records} records, each with its own initial state,",
            "Lower nx, interpolate short gaps, or pass fewer records.",
        )
        if not is_traced(self.chunks) and self.values <= self.parameters:
            raise DataError(
                f"y has too few samples: {self.values:.0f} values for {self.parameters} parameters "
                f"at nx = {self.nx}. Measure for longer, lower nx, or hold matrices with structure."
            )

    def without_gain(self, theta: np.ndarray) -> np.ndarray:
        theta = theta.copy()
        theta[self.layout.places.K] = 0.0
        return theta

    def theta(self, m: Matrices, x0: Any = None) -> Any:
        """The parameters of a model in the user's units, with the structure imposed."""
        x0 = None if x0 is None else self.frame.x.apply(x0)
        return self.layout.pack(self.frame.scaled(self._imposed(m)), x0)

    def unscaled(self, theta: Any) -> tuple[Matrices, Any]:
        m, x0 = self.layout.unpack(theta)
        return self._imposed(self.frame.unscaled(m)), x0 * self.frame.x.size[None]

    def _imposed(self, m: Matrices) -> Matrices:
        xp, centre = namespace(m, self.frame), self.frame.p.centre
        result = []
        for M, held in zip(m, self.held, strict=True):
            # A term that is dropped leaves its value at the mean p behind in the constant term.
            dropped = xp.where(np.isnan(held[1:]), 0.0, M[1:])
            M = xp.concat([M[:1] + xp.tensordot(centre, dropped, axes=1)[None], M[1:]])
            result.append(xp.where(np.isnan(held), M, np.nan_to_num(held)))
        return Matrices(*result)

    def prior(self) -> Prior:
        """The ridge alone, and no pins."""
        size = self.layout.size
        return Prior(
            self.ridge * self.free, np.zeros((self.nx * (self.nx + 1), size)), np.zeros(size)
        )

    def run(self, theta: Any) -> tuple[Any, Any, Any]:
        """The scaled states and errors of the records end to end, and the predictor's growth."""
        predictor = descent.predictor if self.recording.spare else descent.differentiable_predictor
        run = predictor(theta, self.chunks, self.layout, self.recording.parallel)
        states, errors = (self.recording.unchunked(self.chunks, signal) for signal in run[:2])
        return states, errors, jax.device_get(run.growth)

    def signal(self, name: str) -> Any:
        """A field of the chunks as the records end to end."""
        return self.recording.unchunked(self.chunks, getattr(self.chunks, name))

    @cached_property
    def landmarks(self) -> np.ndarray:
        """Some of the μ seen: ones spread over time, and the outermost in many directions."""
        mu = self.signal("mu")
        mu = mu[:: 1 + len(mu) // 20_000]
        directions = np.random.default_rng(0).normal(
            size=(self.layout.terms, 16 * self.layout.terms)
        )
        spread = np.linspace(0, len(mu) - 1, 32).astype(int)
        return mu[np.unique(np.r_[spread, (directions.T @ mu.T).argmax(axis=1)])]

    def stabilised(self, theta: Any) -> Any:
        shrinkable, places = np.zeros(self.layout.size, dtype=bool), self.layout.places
        shrinkable[places.A] = shrinkable[places.K] = True
        arguments = undifferentiated(theta, shrinkable & self.free, self.chunks)
        return theta * jax.device_get(
            descent.shrinkage(*arguments, self.layout, self.recording.parallel)
        )

    def model(self, theta: Any, labels: dict[str, Any]) -> LPVSS:
        """The model in the user's units, with what its run over the records shows."""
        states, errors, _ = self.run(theta)
        records, xp = self.recording.records, namespace(errors, self.recording.records)
        root_samples = xp.sqrt(jax.device_get(self.chunks.samples))
        noise = errors.T @ errors / xp.outer(root_samples, root_samples)
        p = xp.concat([record.p for record in records])
        return LPVSS(
            **from_matrices(self.unscaled(theta)[0]),
            noise_covariance=unscaled_moment(
                noise + descent.NOISE_FLOOR * xp.eye(len(noise)), self.frame.y
            ),
            state_covariance=unscaled_moment(states.T @ states / len(states), self.frame.x),
            p_range=xp.stack([p.min(axis=0), p.max(axis=0)]),
            basis=self.recording.basis,
            **labels,
        )


def undifferentiated(*arguments: Any) -> Any:
    """Searches are not differentiated; `refine` gives their result its derivative afterwards."""
    return lax.stop_gradient(arguments) if is_traced(arguments) else arguments
