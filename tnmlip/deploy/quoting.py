"""File names in LAMMPS's input, where a space ends a word, `#` begins a comment and `$` a variable."""

import re
from collections.abc import Callable
from pathlib import Path


def naming(file: str, lines_for: Callable[[str], list[str]]) -> list[str]:
    """`lines_for(file)`, with quotes around each word that holds the name, such as `load_from=NAME`."""
    quote = next((each for each in "\"'" if each not in file), None)
    if not (quote and file.isascii() and file.isprintable()):  # LAMMPS garbles other letters, even in quotes
        plain = f"./renamed{Path(file).suffix}"
        note, lines = f"# LAMMPS cannot read this name, so copy the file to {plain}", lines_for(plain)
        return lines and [note, *lines]
    if not re.search(r"""[ #$"']""", file):
        return lines_for(file)
    word = re.compile(rf"""(?<!\S)[^\s"']*{re.escape(file)}\S*""")
    return [word.sub(lambda found: f"{quote}{found[0]}{quote}", line) for line in lines_for(file)]
