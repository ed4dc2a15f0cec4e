"""Reads the manual's tables."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
FORCE = "Force, meV/Å"


def table(page, heading):
    """The first table under a heading, as its columns by their titles."""
    section = (DOCS / page).read_text("utf-8").partition(f"## {heading}\n")[2]
    titles, _, *rows = re.search(r"(?m)(^\|.*\n)+", section)[0].splitlines()
    cells = [[cell.strip().replace("`", "") for cell in row.strip("|").split("|")] for row in [titles, *rows]]
    return {title: column for title, *column in zip(*cells, strict=True)}


def numbers(cells):
    """The first of each cell."""
    return [float(cell.split()[0].replace(",", "")) for cell in cells]
