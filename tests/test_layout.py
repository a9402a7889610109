"""The package's folders import only downward, and only what a call needs."""

import re
import subprocess
import sys
from pathlib import Path

import dfp

ROWS = [
    {"experiments"},
    {"solver", "solution", "refinement", "deviation", "response", "plan", "layers"},
    {"analysis", "runs"},
    {"play"},
    {"learning"},
    {"information"},
    {"policies", "model"},
    {"games"},
    {"problem", "devices"},
    {"arrays", "checks", "errors", "tolerances"},
]
PACKAGE = Path(dfp.__file__).parent


def test_imports_run_down_the_table():
    depth = {name: row for row, names in enumerate(ROWS) for name in names}
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        home, text = path.relative_to(PACKAGE).parts[0].removesuffix(".py"), path.read_text("utf-8")
        used = re.findall(r"from dfp\.(\w+)", text)
        used += ", ".join(re.findall(r"from dfp import (.+)", text)).replace(",", " ").split()
        assert [name for name in used if depth[name] < depth[home]] == [], path


def test_the_stage_loop_names_no_kind():
    text = (PACKAGE / "play" / "stages.py").read_text("utf-8").lower()
    text = text.replace("from dfp.learning.direct.learner import learner", "")  # its interface
    assert not re.search("direct|backward|paper|closed|open.loop|recurrent|feedback", text)


def test_a_call_imports_only_what_it_needs():
    code = """
import sys, dfp
parts = dict(drift=lambda t, x, a: a, running_cost=lambda t, x, a: a * a + x * x)
assert dfp.JointGame and dfp.Play() and not {"scipy", "tensorflow"} & set(sys.modules)
import keras
before = set(sys.modules)
dfp.solve(dfp.JointGame(x0=[1.0], horizon=1, control_dims=[1], **parts), 2, progress=False)
assert not {"pandas", "tqdm", "dfp.deviation", "dfp.analysis.plots"} & (set(sys.modules) - before)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
