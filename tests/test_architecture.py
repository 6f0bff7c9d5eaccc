"""Imports point one way."""

import ast

import pytest

from helpers import ROOT

PACKAGE = ROOT / "sumo_bridge"
BASE = {"choice", "corridor", "results"}
MAY_IMPORT = {
    "choice": set(),
    "corridor": set(),
    "results": {"choice", "corridor"},
    "macro": BASE,
    "micro": BASE,
    "study": BASE | {"micro", "macro"},
    "report": BASE,
    "cli": BASE | {"micro", "macro", "study", "report"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", [*MAY_IMPORT, ""])
def test_layer(layer):
    paths = [path for path in (PACKAGE / layer).glob("*.py") if layer or not path.name.startswith("__")]
    assert paths
    for path in paths:
        for top, *rest in imports(path):
            if top == "sumo_bridge" and rest[0] in MAY_IMPORT:
                assert rest[0] in {layer, *MAY_IMPORT.get(layer, ())}, f"{path} imports {rest[0]}"
            assert layer == "micro" or top not in ("traci", "libsumo"), f"{path} imports {top}"
