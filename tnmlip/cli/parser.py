"""An argument parser that answers a slip with one line, which says what was probably meant."""

import argparse
import re
import shutil
import textwrap
from collections.abc import Collection, Sequence
from difflib import get_close_matches
from itertools import takewhile
from pathlib import Path
from typing import Any, NoReturn

_SYMBOLS = re.compile(r",?[A-Z][a-z]?(,[A-Z][a-z]?)*,?")


class _Formatter(argparse.HelpFormatter):
    """Wraps paragraphs, and leaves those with indented lines as they are."""

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        return "\n\n".join(
            part
            if "\n  " in part
            else textwrap.fill(part, width, initial_indent=indent, subsequent_indent=indent)
            for part in text.split("\n\n")
        )


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        width = min(shutil.get_terminal_size().columns - 2, 110)
        super().__init__(
            **settings, allow_abbrev=False, formatter_class=lambda prog: _Formatter(prog, width=width)
        )

    def error(self, message: str) -> NoReturn:
        usage = f"; usage: {self.usage}" if self.usage and "arguments" in message else ""
        self.exit(2, f"error: {message}{usage}\n")

    def parse_words(self, words: Sequence[str]) -> argparse.Namespace:
        """Flags and positional arguments may come in any order."""
        own = words[: words.index("--")] if "--" in words else words
        if not {"-h", "--help"} & set(own):
            self._check_flags(own)
            self._check_species(own)
        return self.parse_intermixed_args(_with_signed_units(words))

    def _check_flags(self, words: Sequence[str]) -> None:
        flags = self._option_string_actions
        for word in words:
            flag = word.partition("=")[0]
            if flag in flags or not re.fullmatch(r"--[\w-]+|-[a-z][\w-]{2,}", flag):
                continue
            if not flag.startswith("--") and f"-{flag}" not in flags:
                continue  # a value such as -kbar, or a short flag with its value
            guess = closest(f"--{flag.lstrip('-')}", flags)
            hint = f"did you mean {guess}?" if guess else f"`{self.prog} --help` lists its flags"
            if not guess and "--potential" in flags:
                hint += ", and with --potential NAME those of that potential"
            self.error(f"{self.prog} has no flag {flag}; {hint}")

    def _check_species(self, words: Sequence[str]) -> None:
        parts = [part for word in words for part in word.split("=", 1)]
        if "--species" in parts:
            symbols = [*takewhile(_is_symbols, parts[parts.index("--species") + 1 :])]
            if len(symbols) > 1:
                joined = ",".join(each.strip(",") for each in symbols)
                self.error(f"--species takes commas, not spaces: --species {joined}")


def _is_symbols(word: str) -> bool:
    return bool(_SYMBOLS.fullmatch(word)) and not Path(word).exists()


def closest(word: str, known: Collection[str]) -> str | None:
    """What `word` is the start of, or else the nearest spelling."""
    cutoff = 0.75 if word.startswith("-") else 0.6  # the dashes make any two flags look alike
    guesses = [name for name in known if name.startswith(word)]
    guesses += get_close_matches(word.lower(), known, cutoff=cutoff)
    return guesses[0] if guesses else None


def _with_signed_units(words: Sequence[str]) -> list[str]:
    """argparse would take the value of `--stress-unit -kbar` for a flag."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--stress-unit"] and re.match(r"-\w\w", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
