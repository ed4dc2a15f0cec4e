"""An argument parser that answers a slip with one line, which says what was probably meant."""

import argparse
import re
import shutil
import textwrap
from collections.abc import Collection, Sequence
from difflib import get_close_matches
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any, NoReturn

_SYMBOLS = re.compile(r",?[A-Z][a-z]?(,[A-Z][a-z]?)*,?")


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        width = min(shutil.get_terminal_size().columns - 2, 110)
        for name in settings.keys() & {
            "description",
            "epilog",
        }:  # paragraphs with indented lines stay as they are
            parts = settings[name].split("\n\n")
            settings[name] = "\n\n".join(
                part if "\n  " in part else textwrap.fill(part, width) for part in parts
            )
        formatter = partial(argparse.RawDescriptionHelpFormatter, width=width)
        super().__init__(**settings, allow_abbrev=False, formatter_class=formatter)

    def shorten_usage(self) -> None:
        """To the positional arguments and the flags that are required. Call it once they are all added."""
        words = " ".join(self.format_usage().split()).removeprefix(f"usage: {self.prog}")
        needed = re.sub(r"\[-[^][]*(\[[^][]*\])?\]", "", words)
        needed = re.sub(r"(\S+) \[\1 \.\.\.\]", r"\1...", needed)
        flags, positional = re.findall(r"-\S+ \S+", needed), re.sub(r"-\S+ \S+", "", needed).split()
        self.usage = " ".join([self.prog, *positional, *flags, "[options]"])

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
        listed = " ".join(re.findall(r"(?m)^  (-\S+(?: \S+)?(?:, -\S+| -\S+)?)", self.format_help()))
        flags = re.findall(r"(?<!\S)--?[a-z][\w-]*", listed)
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
