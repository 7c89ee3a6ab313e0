"""The Python blocks of a Markdown page."""

import re
import warnings

import matplotlib
import matplotlib.pyplot as plt

import lpvjax as lpv


def of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run(page):
    """Run the blocks in turn, in one namespace, and return that."""
    matplotlib.use("agg")
    namespace = {"__name__": "example"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lpv.LPVWarning)
        for example in of(page):
            exec(compile(example, page.name, "exec"), namespace)
    plt.close("all")
    return namespace
