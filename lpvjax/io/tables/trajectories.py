"""Results of Modelica simulators: .mat files with the names in one matrix and values in others."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lpvjax.io.tables.table import Column, Table


class _Place(NamedTuple):
    """A variable is a column of a matrix whose first column is time, or the negative of one."""

    matrix: np.ndarray
    column: int
    sign: int


def is_trajectory(variables: Mapping[str, Any]) -> bool:
    kind = np.ravel(variables.get("Aclass", ""))
    return kind.size > 0 and str(kind[0]).rstrip("\0 ") == "Atrajectory"


def with_trajectories(arrays: Table, path: Path, variables: Mapping[str, Any]) -> Table:
    """The file's own matrices, and after them each variable under its name."""
    places = _places(variables)
    names = list(places)
    longest = max((place.matrix for place in places.values()), key=len)
    time = longest[:, 0]
    # An event has a row before it and a row after it, with the same time.
    kept = np.flatnonzero(np.diff(time, append=np.inf))
    clock = Column(str(path), names[0], time[kept], kept + 1, unit="s")

    def column(name: str) -> Column:
        matrix, index, sign = places[name]
        if matrix is longest:
            values = matrix[kept, index]
        else:  # a parameter, which is stored at the start and the end only
            values = np.interp(clock.cells, matrix[:, 0], matrix[:, index])
        return Column(str(path), name, sign * values, clock.rows, clock=clock)

    def fetch(positions: Sequence[int]) -> list[Column]:
        count = len(arrays.names)
        return [
            arrays.fetch([at])[0] if at < count else column(names[at - count]) for at in positions
        ]

    return dataclasses.replace(arrays, names=[*arrays.names, *names], fetch=fetch)


def _places(variables: Mapping[str, Any]) -> dict[str, _Place]:
    is_transposed = any(str(line).startswith("binTrans") for line in np.ravel(variables["Aclass"]))
    if "dataInfo" not in variables:  # version 1.0 has one matrix and no aliases
        names = _texts(variables["names"], is_transposed)
        matrix = variables["data"].T if is_transposed else variables["data"]
        return {name: _Place(matrix, index, 1) for index, name in enumerate(names)}
    matrices = {
        name: value.T if is_transposed else value
        for name, value in variables.items()
        if name.startswith("data")
    }
    names = _texts(variables["name"], is_transposed)
    places = {}
    for name, (block, signed) in zip(names, matrices["dataInfo"][:, :2].astype(int), strict=True):
        # Block 0 is the time, which every block has. Columns count from 1.
        matrix = matrices[f"data_{block or 2}"]
        if not 0 < abs(signed) <= matrix.shape[1]:
            raise ValueError(f"the variable {name!r} has no values")
        places[name] = _Place(matrix, abs(signed) - 1, np.sign(signed))
    return places


def _texts(lines: np.ndarray, is_transposed: bool) -> list[str]:
    texts = np.ravel(lines).tolist()
    if is_transposed:
        texts = list(map("".join, itertools.zip_longest(*texts, fillvalue=" ")))
    return [text.rstrip("\0 ") for text in texts]
