"""The finished batches of a study, one JSON file each in a folder."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from lpvjax.annotations import Tensor
from lpvjax.errors import DataError, quietly
from lpvjax.estimation.moving_average.loss import Ridge
from lpvjax.estimation.selection.pure import Search
from lpvjax.files import PathLike, check_output, write_atomically
from lpvjax.models.lpvss import LPVSS, matrices
from lpvjax.studies.chain import Chain
from lpvjax.studies.signals import Excitation, experiment

FORMAT, VERSION = "lpvjax study batch", 1


class Outcome(NamedTuple):
    """How one trial ended. The names of the fields are the keys in a saved batch."""

    seed: int
    snr_db: float
    status: int
    rates: dict[str, float]


def settings_of(
    system: Any, chain: object, samples: int, u: Excitation, p: Excitation
) -> dict[str, object]:
    """All that a run's result depends on, besides its seed, its noise level and a function."""

    def plain(value: object) -> object:
        if isinstance(value, Ridge):
            return [float(value.weight), float(value.lag_growth), float(value.p_growth)]
        return float(value) if isinstance(value, np.generic | np.ndarray | jax.Array) else value

    def signature(signal: Tensor) -> list[float]:
        """A function cannot be saved, but a few sums over one of its signals can."""
        weights = np.cos(np.outer([1, 2, 3], np.arange(samples) ** 2))
        return np.round(weights @ np.asarray(signal), 6).ravel().tolist()

    if _is_plain(system):
        arrays = [np.asarray(M).tolist() for M in (*matrices(system), system.noise_covariance)]
        if system.error_filter is not None:
            arrays.append(np.asarray(system.error_filter).tolist())
    else:
        with quietly():
            y = experiment(system, 0, samples=samples, snr_db=0.0).y
        arrays = [signature(y / y.std(axis=0)), [float(f"{size:.6g}") for size in y.std(axis=0)]]
    key = jax.random.key(0)
    signals = {"system": arrays, "samples": samples}
    signals |= {"u": signature(u(key, samples, 1)), "p": signature(p(key, samples, 1))}
    if isinstance(chain, Search):
        return {"estimator": "Search", "nx": chain.nx, "effort": chain.effort} | signals
    if not isinstance(chain, Chain):
        return signals
    # A batch's name is a hash of its text, in which the ridges come first.
    fields = sorted(dataclasses.fields(chain), key=lambda f: not f.name.endswith("ridge"))
    names = [f.name for f in fields if f.name not in ("parallel", "form")]
    search = {"search": "enhanced"} if chain.method == "gn" else {}
    return {name: plain(getattr(chain, name)) for name in names} | signals | search


def _is_plain(system: object) -> bool:
    """Whether its matrices and its noise model say all of it."""
    if not isinstance(system, LPVSS):
        return False
    return system.basis is None and system.p_limits is None and not system._delays.longest


class Checkpoint:
    """A folder that belongs to one study, known by `settings`. Its files are never changed."""

    def __init__(self, folder: PathLike, settings: dict[str, object]) -> None:
        self.folder, self.settings = Path(folder), json.loads(json.dumps(settings))
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise DataError(
                f"The checkpoint folder {folder} cannot be made: {error.strerror}."
            ) from error
        check_output(self.folder / "batch.json")

    def read(self) -> list[Outcome]:
        return [
            run for path in sorted(self.folder.glob("batch-*.json")) for run in self._runs(path)
        ]

    def add(self, runs: list[Outcome]) -> None:
        rows = [
            run._asdict() | {"snr_db": repr(run.snr_db)} for run in runs
        ]  # JSON has no infinity
        text = json.dumps(
            {"format": FORMAT, "version": VERSION, "settings": self.settings, "runs": rows}
        )
        write_atomically(
            self.folder / f"batch-{hashlib.sha256(text.encode()).hexdigest()[:16]}.json", text
        )

    def _runs(self, path: Path) -> list[Outcome]:
        try:
            saved = json.loads(path.read_text())
            if saved["version"] > VERSION:
                raise DataError(f"{path} was saved by a newer lpvjax. Upgrade to resume it.")
            if changed := [
                key for key, value in saved["settings"].items() if self.settings.get(key) != value
            ]:
                raise DataError(
                    f"{self.folder} holds another study, which differs in {', '.join(changed)}. "
                    "Give each study its own folder."
                )
            return [Outcome(**row | {"snr_db": float(row["snr_db"])}) for row in saved["runs"]]
        except DataError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise DataError(
                f"{path} is damaged. Delete it, and its runs will be done again."
            ) from error
