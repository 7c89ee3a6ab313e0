"""What a release made public stays: its names, arguments, flags and examples.

`samples/first-release/` records that release, and is never edited. Its `surface.json` is what
`surface()` gives there, and its pages hold the Python blocks of that README and manual.
`samples/second-release/` has the same record of the second release's surface.
"""

import argparse
import dataclasses
import enum
import inspect
import json
import runpy
import typing
from pathlib import Path
from unittest import mock

import examples
import pytest

import _lpvjax_launcher
import lpvjax as lpv
from lpvjax.studies import paper, systems

ROOT = Path(__file__).parents[1]
SAMPLE = ROOT / "tests" / "samples" / "first-release"

# Results are found by the way to them, since the first release did not export their classes.
RESULTS = (
    "identify", "identify.choices", "identify.attempts", "identify.orders", "fit_max", "ho_kalman",
    "refine", "identify_batch", "monte_carlo", "train", "fit_self_scheduled", "score", "validate",
    "validate.residuals", "validate.runs", "stability", "uncertainty", "uncertainty.output_band",
)  # fmt: skip


def is_ours(value):
    return getattr(value, "__module__", "").partition(".")[0] == "lpvjax"


def parts(hint):
    yield typing.get_origin(hint)
    for argument in typing.get_args(hint):
        yield from parts(argument)
    yield hint


def result(way):
    kind = lpv
    for step in way.split("."):
        hint = vars(kind).get("__annotations__", {}).get(step)
        hint = hint or inspect.signature(getattr(kind, step)).return_annotation
        kind = next(part for part in parts(hint) if inspect.isclass(part) and is_ours(part))
    return kind


def parameters(function):
    """As they are written, without annotations: those that have a position, and the others."""
    found = {"positional": [], "keyword": []}
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default
        if inspect.isfunction(default):
            default = default.__name__
        text = str(parameter.replace(annotation=parameter.empty, default=default))
        if parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD):
            found["keyword"].append(text)
        elif parameter.name != "self":
            found["positional"].append(text + "/" * (parameter.kind == parameter.POSITIONAL_ONLY))
    return found


def members(label, kind):
    names = {name for base in kind.__mro__ if is_ours(base) for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    if issubclass(kind, tuple):
        yield f"{label} unpacked", list(kind._fields)
    for name in sorted(names):
        if name[0] != "_" or name in ("__call__", "__getitem__", "__len__"):
            value = getattr(kind, name, None)
            yield f"{label}.{name}", parameters(value) if callable(value) else "attribute"


def names(module):
    for name in getattr(module, "__all__", dir(module)):
        value, label = getattr(module, name), f"{module.__name__.rpartition('.')[2]}.{name}"
        is_own = hasattr(module, "__path__") or getattr(value, "__module__", "") == module.__name__
        if name[0] == "_" or inspect.ismodule(value) or (callable(value) and not is_own):
            continue
        if not callable(value):
            yield label, repr(value)
        elif not inspect.isclass(value):
            yield label, parameters(value)
        elif issubclass(value, enum.Enum):
            yield from ((f"{label}.{member.name}", member.value) for member in value)
        elif issubclass(value, Exception):
            yield from ((f"{label} is a {base.__name__}", True) for base in value.__mro__[1:])
        else:
            yield label, parameters(value.__new__ if issubclass(value, tuple) else value.__init__)
            yield from members(label, value)


def flags(label, parser):
    """A command as a call: its positionals, its flags with their defaults, and what each takes."""
    found = {"positional": [], "keyword": []}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                yield from flags(f"{label} {name}", command)
            continue
        if not action.option_strings:
            found["positional"].append(f"{action.dest} {action.nargs or 1}")
        for flag in action.option_strings:
            found["keyword"].append(flag if action.required else f"{flag}={action.default}")
            yield f"{label} {flag}", f"{type(action).__name__}, nargs={action.nargs}"
            yield from ((f"{label} {flag} {choice}", True) for choice in action.choices or ())
    yield label, found | {"keyword": sorted(found["keyword"])}


def paper_parser():
    """The module builds it only as a script, which is stopped here before its work."""
    stop = mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
    )
    with stop as parse, pytest.raises(SystemExit):
        runpy.run_path(paper.__file__, run_name="__main__")
    return parse.call_args.args[0]


def surface():
    found = {"lpvjax.__version__": type(lpv.__version__).__name__}
    for module in (lpv, lpv.plots, lpv.export, lpv.studies, systems, paper):
        found.update(names(module))
    for way in RESULTS:
        found.update(members(f"result of {way}", result(way)))
    found.update(flags("$ lpvjax", _lpvjax_launcher.parser()))
    found.update(flags("$ python -m lpvjax.studies.paper", paper_parser()))
    return found


def keeps(promised, now):
    """Whether nothing changed, but for what a call may now leave out."""
    if not (isinstance(promised, dict) and isinstance(now, dict)):
        return now == promised
    if any(name.startswith("_") for name in promised["positional"]):
        return True  # the constructor of a result, which is not public
    needed = [k for k in now["keyword"] if k in promised["keyword"] or not set("=*") & set(k)]
    positional = [k if k in promised["positional"] else k.split("=")[0] for k in now["positional"]]
    return {"positional": positional, "keyword": needed} == promised


@pytest.mark.parametrize("release", ["first-release", "second-release"])
def test_every_name_argument_and_flag_is_kept(release):
    promised = json.loads((SAMPLE.parent / release / "surface.json").read_text())
    now = surface()
    broken = {k: (was, now.get(k)) for k, was in promised.items() if not keeps(was, now.get(k))}
    assert broken == {}


@pytest.mark.parametrize(
    ("function", "kept"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, True),
        (lambda a, b=1, *, c=2, new=0, d=3: 0, True),
        (lambda a, b=1, *, c=2, d=3, new: 0, False),
        (lambda a, b=1, new=0, *, c=2, d=3: 0, False),
        (lambda a, /, b=1, *, c=2, d=3: 0, False),
        (lambda a, *, b=1, c=2, d=3: 0, False),
        (lambda x, b=1, *, c=2, d=3: 0, False),
        (lambda a, b=1, *, c=0, d=3: 0, False),
        (lambda a, b=1, *, d=3, c=2: 0, False),
        (lambda a, b=1, *, c=2: 0, False),
    ],
)
def test_only_an_optional_keyword_may_be_added(function, kept):
    promised = {"positional": ["a", "b=1"], "keyword": ["c=2", "d=3"]}
    assert keeps(promised, parameters(function)) == kept


def is_in_the_manual(page):
    """Then test_manual.py runs it: the same blocks open a page of today."""
    blocks = examples.of(page)
    today = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    return any(examples.of(other)[: len(blocks)] == blocks for other in today)


@pytest.mark.parametrize(
    "page",
    [page for page in sorted(SAMPLE.glob("*.txt")) if not is_in_the_manual(page)],
    ids=lambda page: page.stem,
)
def test_the_examples_still_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "lpv" in examples.run(page)
