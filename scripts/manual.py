"""Writes the generated parts of the manual again.

python scripts/manual.py [commands] [plots] [tutorials]
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import plots
import tutorials

from tnmlip.cli import COMMANDS, command_parser
from tnmlip.files import write_atomic

DOCS = tutorials.ROOT / "docs"


def command_reference():
    """From the parsers. A group of flags that an earlier command has too is named, and not repeated."""
    text = "# Commands\n\nThis page is made from each command's `--help` by `python scripts/manual.py commands`.\n"
    homes = {}
    for name in COMMANDS:
        with patch.dict(os.environ, COLUMNS="200"):
            parser = command_parser(name)
        text += f"\n## {name}\n\n{parser.description}\n\n```text\n{parser.usage}\n```\n"
        others = [
            command_parser(name, ["--potential", each]) for each in ("mtp", "ace", "nep") if name == "fit"
        ]
        first, second, *groups = parser._action_groups
        tables = {"argument": first._group_actions + second._group_actions}
        tables |= {group.title: group._group_actions for group in groups}
        tables |= {each._action_groups[-1].title: each._action_groups[-1]._group_actions for each in others}
        shared = []
        for title, actions in tables.items():
            rows = "".join(_row(action) for action in actions if action.dest != "help")
            if title != "argument" and rows in homes:
                shared.append(f"{title}, as in [{homes[rows]}](#{homes[rows]})")
            else:
                homes[rows] = name
                text += f"\n| {title[0].upper()}{title[1:]} | Meaning |\n|---|---|\n{rows}"
        text += f"\nIt also takes these groups of flags: {'; '.join(shared)}.\n" * bool(shared)
        epilog = parser.epilog if name == "fit" else parser.epilog[parser.epilog.index("examples:") :]
        text += f"\n```text\n{epilog}\n```\n"
    return text


def _row(action):
    value = action.metavar or "|".join(action.choices or ())
    spelling = " ".join([", ".join(action.option_strings), value]).strip().replace("|", " or ")
    return f"| `{spelling}` | {action.help.replace('%%', '%')} |\n"


def write_commands():
    write_atomic(DOCS / "commands.md", command_reference())


def write_tutorials():
    for page in tutorials.PAGES:
        with tempfile.TemporaryDirectory() as scratch:
            text, folder = tutorials.run(page, Path(scratch).resolve())
            write_atomic(page, text)
            for picture in folder.glob("*.png"):
                shutil.copy(picture, DOCS / "pictures")


if __name__ == "__main__":
    parts = {"commands": write_commands, "plots": plots.draw, "tutorials": write_tutorials}
    for part in sys.argv[1:] or parts:
        parts[part]()
