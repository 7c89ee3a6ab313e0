"""The strings that `identify` takes for a start and a ridge, with those of earlier releases."""

from typing import Literal, get_args

from lpvjax.estimation.selection.options import Start

# Each stands for the default.
TunedRidge = Literal["a weight for each term", "a weight for each loss"]
TUNED_RIDGES = get_args(TunedRidge)

# These ask for one start alone.
SOLE_STARTS = {
    "max": Start.MAX,
    "lti": Start.LTI,
    "lpv": Start.LPV,
    Start.UNREFINED: Start.UNREFINED,
}

_ENDINGS = ("", ", about one equilibrium")
WITHOUT_P = {f"LTI subspace, without p{ending}" for ending in _ENDINGS}

# A start that a search reported asks for the whole search, which comes upon it again.
REPORTED_STARTS = {
    *Start,
    "extension of a lower order",
    *WITHOUT_P,
    *(f"LTI subspace, by longer horizons{ending}" for ending in _ENDINGS),
    *(f"the best predictor{ending}" for ending in _ENDINGS),
    *(f"{start}, via simulation" for start in (Start.LTI, Start.LPV)),
    *(f"{start}, via a higher order" for start in (Start.LTI, Start.LPV)),
    *(f"{Start.REDRAWN} ({draw})" for draw in range(1, 41)),
}
