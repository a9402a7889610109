"""Tables as Markdown."""

from pathlib import Path

import pandas as pd


def markdown(table: pd.DataFrame, headings: dict[str, tuple[str, str]]) -> str:
    """A Markdown table; ``headings`` gives each column's title and format."""
    lines = [[title for title, _ in headings.values()], ["---"] * len(headings)]
    for row in table.to_dict("records"):
        lines.append(
            ["–" if pd.isna(row[n]) else form.format(row[n]) for n, (_, form) in headings.items()]
        )
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def write_section(folder: Path, name: str, text: str) -> None:
    """Replace what lies between the two ``<!-- name -->`` markers, in the page that has them."""
    marker = f"<!-- {name} -->"
    (page,) = (each for each in folder.glob("*.md") if marker in each.read_text(encoding="utf-8"))
    before, _, after = page.read_text(encoding="utf-8").split(marker)
    page.write_text(f"{before}{marker}\n\n{text}\n\n{marker}{after}", encoding="utf-8")
