"""Every public name explains itself, and every example in a docstring runs."""

import ast
import dataclasses
import doctest
import enum
import inspect
import re
import textwrap
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import lpvjax as lpv
from lpvjax.studies import paper, systems

PACKAGE = Path(lpv.__file__).parent


def examples():
    """From the source, since doctest's own finder misses what `jit` or equinox has wrapped."""
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                text = ast.get_docstring(node) or ""
                if ">>>" in text:
                    name = f"{path.stem}.{getattr(node, 'name', '')}"
                    yield pytest.param(text, path, node.body[0].lineno - 1, id=name)


def public():
    found = {}
    for module in (lpv, lpv.plots, lpv.export, lpv.studies, systems, paper):
        is_package = hasattr(module, "__path__")
        for name in getattr(module, "__all__", dir(module)):
            value = getattr(module, name)
            is_own = is_package or getattr(value, "__module__", None) == module.__name__
            if callable(value) and is_own and name[0] != "_":
                found.setdefault(value, f"{module.__name__}.{name}")
    return [pytest.param(value, id=name) for value, name in found.items()]


def sections(value):
    return dict(
        re.findall(r"^(\w+):\n((?: {4}.*\n|\n)+)", inspect.cleandoc(value.__doc__) + "\n", re.M)
    )


def entries(section):
    groups = re.findall(r"^ {4}\**([\w, ]+):", section, re.M)
    return [name for group in groups for name in group.split(", ")]


def refuses(function):
    """Whether it raises, by itself or through one of the `as_…` and `check_…` helpers."""
    return any(
        isinstance(node, ast.Raise)
        or (isinstance(node, ast.Name) and node.id.startswith(("as_", "check_")))
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(function))))
    )


@pytest.mark.parametrize(("text", "path", "line"), list(examples()))
def test_the_example_runs(text, path, line, tmp_path, monkeypatch, same_cache):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {"lpv": lpv, "np": np}
    example = doctest.DocTestParser().get_doctest(text, names, path.stem, str(path), line)
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    outcome = runner.run(example, out=report.append)
    plt.close("all")
    assert outcome.attempted and not outcome.failed, "".join(report)


@pytest.mark.parametrize("value", public())
def test_the_docstring_has_its_sections(value):
    found = sections(value)
    assert ">>>" in found.get("Example", "")
    if not inspect.isclass(value):
        check_call(value, found)
        assert ("Returns" in found) == (inspect.signature(value).return_annotation is not None)
    elif "def __init__(" in inspect.getsource(value):
        check_call(value.__init__, found)
    else:
        assert set(fields(value)) <= set(entries(found.get("Attributes", "")))


def check_call(function, found):
    parameters = [name for name in inspect.signature(function).parameters if name != "self"]
    assert entries(found.get("Args", "")) == parameters
    assert "Raises" in found or not refuses(function)


def fields(kind):
    if issubclass(kind, enum.Enum):
        return list(kind.__members__)
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind) if field.name[0] != "_"]
    return getattr(kind, "_fields", ())
