"""Figures, and the HTML report. matplotlib is imported when the first one is drawn.

Each plot returns its figure. That is a new pyplot figure, unless an empty one is given as `figure`.
"""

from lpvjax.plots.fit import monte_carlo, orders, outputs, residuals
from lpvjax.plots.frozen import bode, poles
from lpvjax.plots.page import report
from lpvjax.plots.responses import loop, steps

__all__ = [
    "bode",
    "loop",
    "monte_carlo",
    "orders",
    "outputs",
    "poles",
    "report",
    "residuals",
    "steps",
]
