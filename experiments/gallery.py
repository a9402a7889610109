"""Runs the pages that draw pictures, and keeps those: ``python -m experiments.gallery``."""

import contextlib
import re
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

import dfp

ROOT = Path(__file__).resolve().parent.parent


def main() -> None:
    """Write figures/gallery-*.png."""
    warnings.simplefilter("error", dfp.ConvergenceWarning)
    names = "gallery.md", "planner.md", "mean-field.md"
    page = "".join((ROOT / "docs" / name).read_text("utf-8") for name in names)
    namespace = dict[str, Any]()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
            exec(block, namespace)
            print(namespace.get("solution", ""))
            for picture in Path(folder).glob("*.png"):
                shutil.move(picture, ROOT / "figures" / f"gallery-{picture.name}")


if __name__ == "__main__":
    main()
