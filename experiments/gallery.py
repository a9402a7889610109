"""Runs the examples that draw pictures, and keeps those: ``python -m experiments.gallery``.

Name some of `SOURCES` after the command to run only them.
"""

import contextlib
import json
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import dfp

ROOT = Path(__file__).resolve().parent.parent
SOURCES = {
    "tutorial": "docs/tutorial.md",
    "gallery": "docs/gallery.md",
    "planner": "docs/planner.md",
    "mean-field": "docs/mean-field.md",
    "banks": "notebooks/banks.ipynb",
}


def code_blocks(source: Path) -> list[str]:
    """Those of a page, or of a notebook."""
    text = source.read_text("utf-8")
    if source.suffix == ".md":
        return re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    cells = json.loads(text)["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


def main() -> None:
    """Write figures/gallery-*.png."""
    warnings.simplefilter("error", dfp.ConvergenceWarning)
    for name in sys.argv[1:] or SOURCES:
        namespace = dict[str, Any]()
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for block in code_blocks(ROOT / SOURCES[name]):
                exec(block, namespace)
            for picture in Path(folder).glob("*.png"):
                shutil.move(picture, ROOT / "figures" / f"gallery-{picture.name}")


if __name__ == "__main__":
    main()
