"""What MkDocs needs to build these pages as a site: the reference, and the files they link to."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files

import lpvjax

ROOT = Path(__file__).parents[1]
OUTSIDE = re.compile(r"\]\(\.\./([^)]+)\)")
MODULES = {"lpvjax": lpvjax} | {
    f"lpvjax.{name}": getattr(lpvjax, name) for name in ("export", "plots", "studies")
}


def on_files(files: Files, config: Any) -> Files:
    """A notebook or a sample file that a page links to becomes a download."""
    pages = (page.content_string for page in files.documentation_pages())
    for path in {path for text in pages for path in OUTSIDE.findall(text)}:
        files.append(File.generated(config, path, abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return OUTSIDE.sub(r"](\1)", markdown).replace("<!-- docstrings -->", "\n\n".join(_reference()))


def _reference() -> Iterator[str]:
    for title, module in MODULES.items():
        yield f"## {title}"
        for name in sorted(getattr(module, "__all__", dir(module)), key=str.lower):
            value = getattr(module, name)
            if callable(value) and name[0] != "_":
                yield f"::: {_home(value)}.{name}"


def _home(value: Any) -> str | None:
    return getattr(inspect.unwrap(value), "__module__", None)


class Docstrings(griffe.Extension):
    """Google's style knows neither one entry for several arguments, nor a single "Example"."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
            together = re.compile(r"^ {4}\w+(, \w+)+:", re.MULTILINE)
            obj.docstring.value = together.sub(lambda m: m[0].replace(", ", ",\xa0"), text)
