"""Makes a site of pages that are written to be read in the repository.

The README is its first page, the files that a page links to outside `docs/` are copied in, and
formulas become MathML, which browsers draw with no script.
"""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parent.parent
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
# A table's cell that holds one number, which a browser would break at the hyphen of 1e-05.
NUMBER = re.compile(r"<td>(?=[\d.]+e[-+]\d+</td>)")


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text("utf-8")
    readme = re.sub(r"\]\((?!https?:|#)", "](../", readme).replace("](../docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    pages = files.documentation_pages()
    for path in {path for page in pages for path in OUTSIDE.findall(page.content_string)}:
        files.append(File.generated(config, f"repository/{path}", abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown: str, **context: Any) -> str:
    return OUTSIDE.sub(r"](repository/\1", markdown)


def on_page_content(page_html: str, **context: Any) -> str:
    return FORMULA.sub(_mathml, NUMBER.sub('<td class="number">', page_html))


def _mathml(formula: re.Match[str]) -> str:
    latex = html.unescape(formula[2])
    found = convert(latex, display="block" if formula[1] == "div" else "inline")
    if "\\" in found:  # the converter passes on a command that it does not know
        raise ValueError(f"This formula cannot be drawn: {latex}")
    return found
