"""The shape of the package: its exports, the direction of its imports, and what it leaves as it found it."""

import ast
from pathlib import Path

import pytest
from chain import paper_chain
from threadpoolctl import threadpool_info, threadpool_limits

import cascadekit as ck

PACKAGE = Path(ck.__file__).parent
LAYERS = [
    {"errors", "files", "progress", "text"},
    {"numerics"},
    {"data"},
    {"model"},
    {"identification", "sylvester"},
    {"design"},
    {"synthesis"},
    {"analysis", "certificates"},
    {"plotting", "export", "extend"},
    {"report"},
    {"cli", "__init__", "__main__"},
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
            if upwards or (top in ("picos", "cvxopt") and path.name != "lmi.py"):
                faults.append((path.name, top, *rest))
    assert faults == []


@pytest.mark.parametrize("name", ck.__all__)
def test_every_export_loads_and_is_in_the_reference(name):
    assert getattr(ck, name).__doc__
    assert f"`{name}" in (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")


def test_the_number_of_blas_threads_is_restored():
    model = paper_chain(2)[1]
    ck.Forwarding().synthesise(model)
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        ck.Forwarding().synthesise(model)
        assert threadpool_info() == before
