"""From the text of flags to the library's arguments."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lpvjax.errors import DataError
from lpvjax.estimation.selection.options import SOLE_STARTS, Start
from lpvjax.io.models.saving import load
from lpvjax.models.base import AbstractModel
from lpvjax.models.bases import Basis, PiecewiseLinear, Polynomial
from lpvjax.models.linear_form import as_lpvss
from lpvjax.models.lpvss import LPVSS
from lpvjax.models.self_scheduled import SelfScheduled

Model = LPVSS | SelfScheduled


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that were set, so that the library's defaults stay the only ones."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def reading(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, "time", "dt", "resample", "sheet", "header", "max_bytes")
    options |= given(arguments, "delimiter", "decimal", "encoding", "date_format")
    options |= given(arguments, "time_unit", "by_tag", "unwrap")
    if options.get("delimiter") == r"\t":
        options["delimiter"] = "\t"
    return options


def columns(arguments: Namespace, model: Model, roles: str) -> dict[str, Any]:
    """The columns that were named, and the model's own names for the rest of these roles."""
    return {role: getattr(model, f"{role}_names") for role in roles} | given(arguments, *"upy")


def fitting(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `identify`, or those of `fit_self_scheduled`."""
    shared = given(arguments, "nx", "focus", "effort", "robust", "drift")
    shared |= {name: _counts(text) for name, text in given(arguments, "delay").items()}
    plain = given(arguments, "max_nx", "offsets", "ridge", "stable", "pull", "window", "x0")
    plain |= given(arguments, "error_lags")
    parsers: dict[str, Callable] = {"basis": _basis, "structure": _structure, "p_lags": _counts}
    texts = given(arguments, *parsers)
    learning = given(arguments, "functions", "width", "output_lags", "seed")
    start = given(arguments, "start")
    if given(arguments, "self_scheduled"):
        refuse(plain | texts, "does not go with --self-scheduled")
        start = {name: _self_scheduled(path) for name, path in start.items()}
        return shared | start | {n.removeprefix("output_"): value for n, value in learning.items()}
    refuse(learning, "needs --self-scheduled")
    parsed = {name: parsers.get(name, _start)(text) for name, text in (texts | start).items()}
    return shared | plain | parsed


def refuse(flags: dict[str, Any], why: str) -> None:
    if flags:
        raise DataError(f"--{next(iter(flags)).replace('_', '-')} {why}.")


def model_in(path: str) -> AbstractModel:
    saved = load(path)
    if not isinstance(saved, AbstractModel):
        raise DataError(f"{path} holds a {type(saved).__name__}, and not a model.")
    return saved


def saved_model(path: str) -> Model:
    model = model_in(path)
    return model if isinstance(model, SelfScheduled) else as_lpvss(model)


def _basis(text: str) -> Basis | str:
    if text == "auto":
        return text
    kind, _, detail = text.partition(":")
    try:
        if kind == "poly":
            return Polynomial(int(detail))
        if kind == "knots" and detail.isdecimal():
            return PiecewiseLinear(int(detail))
        if kind == "knots":
            return PiecewiseLinear([list(map(float, row.split(","))) for row in detail.split(":")])
    except DataError as error:
        raise DataError(f"--basis {text}: {error}") from error
    except ValueError:
        pass
    raise DataError(f"--basis is auto, or like poly:3, knots:5 or knots:0,0.2,1, not {text!r}.")


def _counts(text: str) -> str | int | list[int]:
    if text == "auto":
        return text
    if not all(word.strip().isdecimal() for word in text.split(",")):
        raise DataError(f"--delay and --p-lags are whole numbers like 25 or 25,0, not {text!r}.")
    return [int(word) for word in text.split(",")] if "," in text else int(text)


def _structure(flags: list[str]) -> dict[str, str]:
    rules = [[word.strip() for word in rule.split("=")] for rule in ",".join(flags).split(",")]
    if any(len(rule) != 2 for rule in rules):
        raise DataError(f"--structure is like C=constant,D=zero, not {','.join(flags)!r}.")
    return dict(rules)


def _start(text: str) -> LPVSS | str:
    if text in SOLE_STARTS or text in tuple(Start):
        return text
    if not Path(text).expanduser().exists():
        raise DataError(f"--start is max, lti, lpv or a model file, not {text!r}.")
    if isinstance(model := model_in(text), SelfScheduled):
        raise DataError(f"{text} holds a self-scheduled model. Add --self-scheduled.")
    return as_lpvss(model)


def _self_scheduled(path: str) -> SelfScheduled:
    if not isinstance(model := model_in(path), SelfScheduled):
        raise DataError(
            f"With --self-scheduled, --start must be a SelfScheduled model. {path} holds an "
            f"{type(model).__name__}."
        )
    return model
