"""Runs a tutorial as its reader would, and puts what each step printed into the `console` block below that step."""

import io
import os
import re
import subprocess
import sys
from contextlib import chdir, redirect_stdout
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs" / "tutorials").glob("*.md"))

_STEP = re.compile(
    r'```(?P<language>sh|python|text)(?: title="(?P<file>.*?)")?\n(?P<code>.*?)```\n(?P<shown>\n```console\n.*?```\n)?',
    re.DOTALL,
)


def run(page, scratch):
    """The page with fresh output, and the folder that holds the files which it made."""
    (scratch / "examples").symlink_to(ROOT / "examples")
    (folder := scratch / "work").mkdir()
    namespace = {"__name__": "__main__"}

    def step(match):
        printed = ""
        if match["file"]:
            Path(match["file"]).write_text(match["code"])
        elif match["language"] == "python":
            with redirect_stdout(io.StringIO()) as stream:
                exec(compile(match["code"], str(page), "exec"), namespace)
            printed = stream.getvalue()
        elif match["language"] == "sh" and "pip install" not in match["code"]:
            printed = _shell(match["code"])
        if not match["shown"]:
            return match[0]
        printed = printed.replace(f"{folder}/", "./").strip("\n")
        return f"{match[0].removesuffix(match['shown'])}\n```console\n{printed}\n```\n"

    with chdir(folder):
        return _STEP.sub(step, page.read_text("utf-8")), folder


def _shell(code):
    """Notes and progress are cut down to their last two lines. Warnings all stay."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "PYTHONUTF8": "1"}
    done = subprocess.run(["bash", "-ec", code], env=environment, capture_output=True, encoding="utf-8")
    if done.returncode:
        raise RuntimeError(f"{code}\n{done.stdout}{done.stderr}")
    notes = done.stderr.splitlines(keepends=True)
    shown = ["...\n"] * (len(notes) > 2) + [line for line in notes[:-2] if line.startswith("warning")]
    return "".join(shown + notes[-2:]) + done.stdout
