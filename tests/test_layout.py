"""The package's modules import only downward, in no circle, and only what a call needs."""

import ast
import re
import subprocess
import sys
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import dfp
from dfp.methods import METHODS
from dfp.problem.functions import reachable
from tests.helpers import ROOT

PACKAGE = Path(dfp.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(source):
    """The package's modules that it imports anywhere: at the top, in a function or for typing."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would go unseen"
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in members}
    return found & MODULES.keys()


GRAPH = {name: imports(path.read_text("utf-8")) for name, path in MODULES.items()}


def folder(module):
    return module if MODULES[module].name == "__init__.py" else module.rpartition(".")[0]


def test_the_reader_sees_every_kind_of_import():
    source = """
import dfp.checks
from dfp import arrays, solve
if TYPE_CHECKING:
    from dfp.core.model import Model
def late():
    from dfp.solvers.direct import sizes
"""
    expected = {"dfp", "dfp.checks", "dfp.arrays", "dfp.core.model", "dfp.solvers.direct.sizes"}
    assert imports(source) == expected


def test_no_modules_import_in_a_circle():
    assert len(list(TopologicalSorter(GRAPH).static_order())) == len(MODULES)


def test_no_folders_import_in_a_circle():
    """At any depth. Within a folder, each file and each subfolder counts as one."""
    for parent in set(map(folder, MODULES)):
        depth = parent.count(".") + 2
        graph = defaultdict(set)
        for module, used in GRAPH.items():
            home, *others = (".".join(name.split(".")[:depth]) for name in (module, *used))
            if home.startswith(f"{parent}."):
                graph[home] |= {name for name in others if name.startswith(f"{parent}.")} - {home}
        TopologicalSorter(graph).prepare()


def test_imports_run_down_the_manuals_table():
    page = (ROOT / "docs" / "method.md").read_text("utf-8")
    rows = page.partition("| in `dfp/` |")[2].partition("\n\n")[0].splitlines()[2:]
    depth = {
        name: row
        for row, line in enumerate(rows)
        for name in re.findall(r"`(\w+)/?`", line.split("|")[1])
    }

    def row_of(module):
        return depth["__init__" if module == "dfp" else module.split(".")[1]]

    upward = [(m, used) for m in GRAPH for used in GRAPH[m] if row_of(used) < row_of(m)]
    assert upward == []


def reached(module):
    return reachable(module, lambda name: iter(GRAPH[name]))


def test_the_verifier_reaches_no_solver():
    used = set().union(*(reached(name) for name in MODULES if name.startswith("dfp.verify")))
    assert "dfp.core.model" in used
    assert not {name for name in used if name.startswith("dfp.solvers")}


def test_the_stage_loop_knows_no_method():
    methods = {folder(entry.partition(":")[0]) for entry in METHODS.values()}
    assert not methods & set(map(folder, reached("dfp.solvers.loop")))
    text = MODULES["dfp.solvers.loop"].read_text("utf-8").lower()
    assert not re.search("|".join([*METHODS, "closed", "open.loop", "stationary", "crowd"]), text)


def test_each_class_has_a_name_of_its_own():
    trees = (ast.parse(path.read_text("utf-8")) for path in MODULES.values())
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_a_call_imports_only_what_it_needs():
    code = """
import sys, dfp
parts = dict(drift=lambda t, x, a: a, running_cost=lambda t, x, a: a * a + x * x)
assert dfp.JointGame and dfp.Play() and not {"scipy", "tensorflow"} & set(sys.modules)
import keras
before = set(sys.modules)
dfp.solve(dfp.JointGame(x0=[1.0], horizon=1, control_dims=[1], **parts), 2, progress=False)
assert not {"pandas", "tqdm", "dfp.deviation", "dfp.plots.overview"} & (set(sys.modules) - before)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
