"""What is proven of a controller's loop, and what is only tested."""

import dataclasses
import textwrap

import numpy as np
from jaxtyping import Float

NOT_COVERED = (
    "It does not cover inputs at their limits, missing outputs, p outside the box, or a plant that "
    "differs from the model."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """The proof that a loop decays at a rate over a box of p, however fast p moves. Print it.

    Take two runs of the model under the controller, with the same p, d and reference. Let s be the
    difference of their [x; x − x̂; −ŵ], where the first x has the set inputs on their way, as `x0`
    has. Then each sample leaves at most `rate` of √(sᵀ P s). Once p and the reference stand still,
    the error of y goes to zero at that rate. Saturation, missing outputs and model error are not
    covered.

    Attributes:
        rate: exp(−4 / n), where n is the number of samples in `settling_time` after the dead time.
        settling_time: that which was asked for, or else about the shortest that can be proven. It
            is in the unit of the model's `dt`, or in samples if it has none.
        low, high: the box.
        P: the Lyapunov matrix of the whole loop.
        peak_sensitivity: the most that the loop amplifies a disturbance of y at any frequency,
            among frozen values of p. An error of the model below its inverse is tolerated there.
        stable_with_rivals: for each rival that the model's band rests on, whether the loop with it
            decays with p frozen at points of the box and jumping between its corners. It is a
            test, and no proof.
        is_stable_alone: whether the controller has no pole outside the unit circle at those points.

    Example:
        >>> model = lpv.LPVSS(A=[[[0.8]], [[0.1]]], B=[[1]], C=[[1]], p_range=[[-1], [1]])
        >>> round(lpv.design_controller(model, settling_time=20).certificate.rate, 3)
        0.819
    """

    rate: float
    settling_time: float
    low: Float[np.ndarray, " np"]
    high: Float[np.ndarray, " np"]
    P: Float[np.ndarray, "n n"]
    peak_sensitivity: float
    stable_with_rivals: tuple[bool, ...]
    is_stable_alone: bool
    _p_names: tuple[str, ...]

    def __repr__(self) -> str:
        ranges = " and ".join(
            f"{name} in [{low:.4g}, {high:.4g}]"
            for name, low, high in zip(self._p_names, self.low, self.high, strict=True)
        )
        where = f", for {ranges}, however fast p moves" if ranges else ""
        sentences = [
            f"The loop decays at the rate {self.rate:.6g} a sample, which is a settling time of "
            f"{self.settling_time:g}{where}.",
            NOT_COVERED,
            f"The peak sensitivity is {self.peak_sensitivity:.3g}.",
        ]
        if not self.is_stable_alone:
            sentences.append("The controller is unstable by itself.")
        rivals = self.stable_with_rivals
        if rivals:
            sentences.append(f"In tests it is stable with {sum(rivals)} of {len(rivals)} rivals.")
        return textwrap.fill(f"certified: {' '.join(sentences)}", 98, subsequent_indent="  ")
