"""The rules of docs/contributing.md: imports run one way, and each thing has one place."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import qutip_tdoct

ROOT = Path(qutip_tdoct.__file__).parent
# Each part may import only those before it.
ORDER = """
    family _utils _numerics _controls bases _propagation _grid _sampling _targets _problem _optimize
    _results _checks _api shapes models __init__
""".split()  # noqa: SIM905
SOURCES = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.rglob("*.py")}


def nodes(kind):
    for module, path in SOURCES.items():
        yield from (
            (module, n) for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, kind)
        )


def imports():
    """Yield each module and what it imports from the package, as tuples of names."""
    for module, node in nodes(ast.ImportFrom):
        if node.level:
            base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            for alias in node.names:
                yield module, (*base, alias.name) if (*base, alias.name) in SOURCES else base


def test_imports_run_one_way():
    pairs = {(module[0], imported[0]) for module, imported in imports()}
    assert len(pairs) > 30
    assert [(a, b) for a, b in pairs if ORDER.index(a) < ORDER.index(b)] == []


def test_no_files_import_each_other_in_a_circle():
    graph = TopologicalSorter()
    for module, imported in imports():
        graph.add(module, imported)
    assert len(list(graph.static_order())) > 50  # It raises, and names the circle.


def test_the_map_of_the_code_has_the_parts_in_their_order():
    text = (Path(__file__).parents[1] / "docs" / "contributing.md").read_text()
    assert re.findall(r"^\| `(_\w+)/`", text, re.MULTILINE) == [
        p for p in ORDER[:-1] if p[0] == "_"
    ]


def test_the_tests_mirror_the_parts():
    folders = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert {f"_{name}" for name in folders} <= set(ORDER)


def test_private_parts_of_other_libraries_stand_in_their_files():
    """An underscore's attribute must be one that the package itself defines."""
    own = {n.attr for _, n in nodes(ast.Attribute) if isinstance(n.ctx, ast.Store)}
    own |= {n.name for _, n in nodes(ast.FunctionDef)} | {n.id for _, n in nodes(ast.Name)}
    own |= {"_replace", "_fields", "_asdict", "_getvalue", "_processes"}  # Not QuTiP's.
    foreign = {
        m for m, n in nodes(ast.Attribute) if re.match("_[a-z]", n.attr) and n.attr not in own
    }
    inner = re.compile(r"qutip\.(core\.(?!data)|solver|settings)|numba\.core\.")
    foreign |= {m for m, n in nodes(ast.ImportFrom) if inner.match(n.module or "")}
    assert {module[-1] for module in foreign} == {"qutip_private", "numba_private"}


def test_nothing_outside_knows_the_kinds_of_target():
    """But for the reader of files, which has to tell them by their arrays."""
    shared = {"constraint", "functional", "objective", "shared_angles", "target", "target_sum"}
    outside = [pair for pair in imports() if pair[0][0] not in ("_targets", "__init__")]
    knowing = {own for own, name in outside if name[0] == "_targets" and name[1] not in shared}
    assert knowing == {("_results", "result_file")}
