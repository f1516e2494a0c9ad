"""``sigmaspec new-plugin``."""

import re
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Annotated

from typer import Argument

from .._exceptions import SigmaspecError
from .._registry.loading import log, registry

_FILES = {
    "pyproject.toml": "pyproject.toml",
    "README.md": "README.md",
    "init.py": "$module/__init__.py",
    "method.py": "$module/method.py",
    "test_method.py": "tests/test_method.py",
}


def new_plugin(name: Annotated[str, Argument(help="The method's name, and its folder's.")]) -> None:
    """Write a small, working, tested package that adds a method."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*([-_][A-Za-z0-9]+)*", name):
        raise SigmaspecError(f"'{name}' can't name a plugin; use letters, digits and hyphens")
    words = re.split("[-_]", name.lower())
    module = "_".join(["sigmaspec", *words[words[0] == "sigmaspec" :]])
    taken = {entry.name for entry in registry().entries("estimators")}
    ours = [f"sigmaspec{end}" for end in ("", "_plugins", "_daemon", "_sender", "_client")]
    if name in taken or module in ours:
        raise SigmaspecError(f"the name '{name}' is taken; choose another")
    if Path(name).exists():
        raise SigmaspecError(f"{name} exists already; choose another name, or move it away")
    names = {
        "method": name,
        "module": module,
        "package": module.replace("_", "-"),
        "cls": "".join(map(str.title, words)) + "Method",
    }
    for template, place in _FILES.items():
        text = (files("sigmaspec._registry") / "template" / f"{template}.txt").read_text("utf-8")
        path = Path(name, Template(place).substitute(names))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(Template(text).substitute(names), "utf-8")
    log.info("wrote %s/; install it with: pip install -e ./%s", name, name)
