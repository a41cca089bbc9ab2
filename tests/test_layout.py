"""Imports point one way, as docs/architecture.md lists the packages."""

import ast
import re

from support import ROOT


def imported_packages(source, package="jax_meabc"):
    """The places of the package that a module imports from, in any form of import."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package.rsplit(".", node.level - 1)[:1] if node.level else []
            module = ".".join([*base, *filter(None, [node.module])])
            names += [f"{module}.{alias.name}" for alias in node.names]
    return {name.split(".")[1] for name in names if name.startswith("jax_meabc.")}


def test_every_name_of_an_import_is_seen():
    source = """
from jax_meabc import checks, api
from jax_meabc import (
    draws,
    cli as command,
)
def late():
    import os, jax_meabc.study.plots
from .. import colony
from . import job
"""
    expected = {"checks", "api", "draws", "cli", "study", "colony", "solver"}
    assert imported_packages(source, "jax_meabc.solver") == expected


def test_each_package_imports_only_from_those_above_it():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "architecture.md").read_text(), re.M)
    levels = {
        package: level for level, row in enumerate(rows) for package in re.findall(r"`(\w+)", row)
    }
    for path in (ROOT / "jax_meabc").rglob("*.py"):
        package = path.relative_to(ROOT / "jax_meabc").parts[0].removesuffix(".py")
        used = imported_packages(path.read_text(), ".".join(path.relative_to(ROOT).parts[:-1]))
        assert package.startswith("__") or all(
            levels[other] <= levels[package] for other in used
        ), path
