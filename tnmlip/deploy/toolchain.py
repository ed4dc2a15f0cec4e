"""The system's C and C++ compilers."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from tnmlip.errors import InputError

SOURCE = Path(__file__).with_name("source")
_USUAL = {"CC": ("C", ("cc", "gcc", "clang")), "CXX": ("C++", ("c++", "g++", "clang++"))}


def find_compiler(variable: str, purpose: str, preferred: Sequence[str] = ()) -> list[str]:
    """The command in that environment variable, "CC" or "CXX", or else the first usual one that is installed."""
    language, usual = _USUAL[variable]
    if given := shlex.split(os.environ.get(variable, "")):
        if shutil.which(given[0]) is None:
            raise InputError(
                f"{purpose} needs a {language} compiler, but {variable} is {given[0]}, which is not found"
            )
        return given
    if found := next(filter(shutil.which, (*preferred, *usual)), None):
        return [found]
    raise InputError(
        f"{purpose} needs a {language} compiler; install {usual[1]} or {usual[2]}, or name one in {variable}"
    )


def run_compiler(command: Sequence[str | Path], failure: str) -> str:
    """Its output. `failure` is the message, with {} for the compiler's own."""
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        lines = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
        raise InputError(failure.replace("{}", next((line for line in lines if "error" in line), lines[-1])))
    return done.stdout
