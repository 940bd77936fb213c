"""The shape of the package: its exports and the direction of its imports."""

import ast
from pathlib import Path

import networkx as nx
import pytest

import cascadekit as ck

PACKAGE = Path(ck.__file__).parent
LAYERS = [
    {"errors"},
    {"files", "findings", "markup", "progress", "text"},
    {"numerics"},
    {"data"},
    {"model"},
    {"identification"},
    {"sylvester"},
    {"design"},
    {"certificates"},
    {"synthesis"},
    {"analysis"},
    {"plotting", "export", "extend"},
    {"report"},
    {"cli", "__init__"},
    {"__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_downwards_and_one_file_touches_picos():
    faults = []
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *rest in imports(path):
            upwards = top == "cascadekit" and HEIGHT[rest[0] if rest else "__init__"] > HEIGHT[layer]
            sideways = top == "cascadekit" and rest and rest[0] != layer and HEIGHT[rest[0]] == HEIGHT[layer]
            if upwards or sideways or (top in ("picos", "cvxopt") and path.name != "lmi.py"):
                faults.append((path.name, top, *rest))
    assert faults == []


def test_no_files_import_each_other_in_a_circle():
    files = {path.relative_to(PACKAGE.parent).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
    files = {parts[:-1] if parts[-1] == "__init__" else parts: path for parts, path in files.items()}
    graph = nx.DiGraph()
    for module, path in files.items():
        for parts in map(tuple, imports(path)):
            if parts[0] == "cascadekit":
                graph.add_edge(module, parts if parts in files else parts[:-1])
    assert len(graph) > 100
    assert [sorted(circle) for circle in nx.strongly_connected_components(graph) if len(circle) > 1] == []


@pytest.mark.parametrize("name", ck.__all__)
def test_every_export_loads_and_is_in_the_reference(name):
    assert getattr(ck, name).__doc__
    assert f"`{name}" in (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
