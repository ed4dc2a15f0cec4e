"""Lines and tables of text that know their place in the file."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, takewhile

import numpy as np

from tnmlip.arrays import Array
from tnmlip.data.checks import check_atom_count
from tnmlip.errors import InputError
from tnmlip.files import parse_float

MAY_BE_CUT = "the last line has no end, so the file may be truncated; if it is whole, add a line break"


class CutShortError(InputError):
    """The file ends where more must follow."""


class Lines:
    """A cursor over the lines of a file.

    Attributes:
        number: The line taken last, from 1.
        frame: The frame being read, from 1. The reader advances it.
    """

    def __init__(self, text: str, name: str) -> None:
        self._lines = text.removesuffix("\n").split("\n")
        self._name = name
        self.number = 0
        self.frame = 0

    def place(self, line: int | None = None) -> str:
        """Such as "train.cfg, frame 212 (line 9310)". The default is the line taken last."""
        return f"{self._name}, frame {self.frame} (line {line or self.number})"

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self.place(line)}: {cause}")

    def peek(self, skip: int = 0) -> str:
        """The next line that is not blank, stripped, or a later one. At the end of the file it is empty."""
        ahead = (self._lines[index].strip() for index in range(self.number, len(self._lines)))
        return next(islice(filter(None, ahead), skip, None), "")

    def take(self, expected: str, *, skip_blank: bool = True) -> str:
        """The next line, stripped. `expected` describes it, in case the file ends first."""
        while self.number < len(self._lines):
            line = self._lines[self.number].strip()
            self.number += 1
            if line or not skip_blank:
                return line
        raise CutShortError(
            f"{self.place()}: the file ends before {expected}; it is truncated, so remove this frame"
        )

    def numbers(self, count: int, width: int, what: str) -> Array:
        """The next `count` rows, of `width` numbers each."""
        rows = []
        for _ in range(count):
            words = self.take(what).split()
            if len(words) != width:
                raise self.error(f"expected {width} numbers of {what}, but found {' '.join(words)[:60]!r}")
            rows.append([self.number_at(word) for word in words])
        return np.array(rows)

    def atom_count(self, word: str) -> int:
        """The number of atoms that the line taken last announces."""
        if not (word.isascii() and word.isdecimal() and len(word) < 100):
            raise self.error(f"expected the number of atoms, but found {word[:40]!r}")
        check_atom_count(int(word), self.place())
        return int(word)

    def number_at(self, word: str, line: int | None = None) -> float:
        """A finite number."""
        try:
            value = parse_float(word)
        except InputError as error:
            raise self.error(str(error), line) from None
        if not math.isfinite(value):
            raise self.error(f"non-finite number {word[:40]!r}; correct or remove the frame", line)
        return value

    def table(self, count: int, width: int, header: str) -> "Table":
        """The next `count` rows, of `width` words each as `header` declares."""
        rows, line_numbers = [], []
        for index in range(count):
            row = self.take("the frame's last atom")
            if len(row.split()) != width:
                raise self.error(
                    f"atom {index + 1} of {count} has {len(row.split())} columns, but {header} declares "
                    f"{width}: {row[:60]!r}; check the columns and the number of atoms"
                )
            rows.append(row)
            line_numbers.append(self.number)
        return Table(self, rows, line_numbers)


@dataclass(frozen=True)
class Table:
    """One row of words for each atom."""

    lines: Lines
    rows: list[str]
    line_numbers: list[int]

    def words(self, column: int) -> list[str]:
        return [row.split(None, column + 1)[column] for row in self.rows]

    def numbers(self, columns: Sequence[int]) -> Array:
        """Finite numbers, shape (rows, columns)."""
        with suppress(ValueError):
            values = np.loadtxt(self.rows, usecols=columns, comments=None, ndmin=2)
            if np.isfinite(values).all():
                return values
        # Word by word is slower, but reads Fortran's exponents and finds the line at fault.
        return np.array(
            [
                [self.lines.number_at(words[column], line) for column in columns]
                for words, line in zip(map(str.split, self.rows), self.line_numbers, strict=True)
            ]
        )

    def error(self, cause: str, row: int) -> InputError:
        return self.lines.error(cause, self.line_numbers[row])


def may_be_cut(text: str) -> bool:
    """Whether the text may stop within its last line.

    A last line without a line end counts as whole only if it is laid out like the rows above it: in the same
    columns, or with as many decimals.
    """
    *above, last = text[-(2**16) :].split("\n")[-10:]
    words = last.split()
    if not words or words[0].lower().startswith(("end", "#")):
        return False
    rows = list(takewhile(lambda row: len(row.split()) == len(words), reversed(above)))
    if rows and len(words) > 1 and all(_column_ends(row) == _column_ends(last) for row in rows):
        return False
    decimals = {len(word.partition(".")[2]) for word in [row.split()[-1] for row in rows] or words[-2:-1]}
    return not (last.rstrip()[-1].isdigit() or words[-1] in ("T", "F")) or decimals != {
        len(words[-1].partition(".")[2])
    }


def _column_ends(row: str) -> list[int]:
    return [word.end() for word in re.finditer(r"\S+", row)][1:]  # symbols are aligned on the left


def is_cut(text: str) -> bool:
    """Whether it `may_be_cut` within a number that a program printed, to a width or to many decimals.

    People type a table's numbers as they come, and often leave out the last line end.
    """
    *above, last = text[-(2**16) :].split("\n")[-10:]
    if not (may_be_cut(text) and re.fullmatch(r"[-+.\d][-+.\deEdD]*", (words := last.split())[-1])):
        return False
    rows = takewhile(lambda row: len(row) == len(words), map(str.split, reversed(above)))
    peers = [row[-1] for row in rows if "=" not in "".join(row)] + words[-2:-1]
    is_padded = re.search(r" {5}\S+\s*$", last) is not None
    least = max(3, len(words[-1].partition(".")[2]))
    return is_padded or all(len(word.partition(".")[2]) > least for word in peers)


def whole_lines(text: str) -> str:
    """Without a last line that `may_be_cut`."""
    return text[: text.rfind("\n") + 1] if may_be_cut(text) else text


def refuse_cut(text: str, name: str) -> None:
    """For a file that is of no use without its last line."""
    if is_cut(text):
        raise CutShortError(f"{name}: {MAY_BE_CUT}")


def format_row(values: Iterable[float], width: int = 24) -> str:
    """Numbers in the fewest digits that read back exactly."""
    return " ".join(f"{float(value)!r:>{width}}" for value in values)
