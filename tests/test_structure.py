"""Imports between the package's parts run one way."""

import ast
from pathlib import Path

import qutip_tdoct

ROOT = Path(qutip_tdoct.__file__).parent
# Each part may import only those before it.
ORDER = [
    "family",
    "_base",
    "_kernels",
    "_backends",
    "_core",
    "_methods",
    "_parallel",
    "_grid",
    "_sampling",
    "_controls",
    "_targets",
    "_lowering",
    "_output",
    "_api",
    "bases",
    "shapes",
    "models",
    "__init__",
]


def imports():
    """Yield each module and what it imports from the package, as tuples of names."""
    for path in ROOT.rglob("*.py"):
        module = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*module[: -node.level], *(node.module or "").split("."))
                for alias in node.names:
                    yield module, tuple(filter(None, (*base, alias.name)))


def test_imports_run_one_way():
    pairs = {(module[0], imported[0]) for module, imported in imports()}
    assert len(pairs) > 30
    assert [(a, b) for a, b in pairs if ORDER.index(a) < ORDER.index(b)] == []


def test_nothing_outside_knows_the_kinds_of_target():
    shared = {"kind", "objective", "target"}
    outside = [pair for pair in imports() if pair[0][0] not in ("_targets", "__init__")]
    assert {name[1] for _, name in outside if name[0] == "_targets"} <= shared


def test_each_public_name_has_a_file_of_that_name():
    for name in set(qutip_tdoct.__all__) - {"AccuracyWarning", "load", "__version__"}:
        item = getattr(qutip_tdoct, name)
        assert getattr(item, "__module__", item.__name__).endswith("." + name.lower())
