"""What the readers of DFT programs share: a cursor over the output, and the rules that make frames of its steps.

A *step* is one structure and what was calculated for it. A reader fills in steps as it meets their lines.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnmlip.arrays import Array, Indices
from tnmlip.data.checks import check_atom_count
from tnmlip.data.formats.context import Context, Member, NoFramesError
from tnmlip.data.formats.text import CutShortError, Lines
from tnmlip.data.frame import Frame
from tnmlip.data.units import NATIVE

_FUSED = re.compile(r"(?<=\d)(?=-)")  # wide numbers leave no space between columns
_OVERFLOW = re.compile(r"(?i)\*\*|\bnan\b|\binf(?:inity)?\b")


@dataclass
class Step:
    """In eV and Å. What the program has not printed is None.

    Attributes:
        cell: A zero row is a direction that is not periodic, unless `pbc` says otherwise.
        energy: The one whose gradient the forces are: with smearing, the free energy.
        cold_energy: The energy at zero smearing.
        stress: Positive under tension, shape (3, 3).
        fixed: Which atoms have a force that the program printed as zero, since it held them in place.
        has_failed: Whether its SCF did not converge.
        is_whole: Whether the output goes far enough that nothing of this step can be missing.
        fault: Why it cannot be used.
        remark: A warning for when it is used.
    """

    origin: str = ""
    numbers: Indices | None = None
    positions: Array | None = None
    cell: Array = field(default_factory=lambda: np.zeros((3, 3)))
    pbc: tuple[bool, bool, bool] | None = None
    energy: float | None = None
    cold_energy: float | None = None
    forces: Array | None = None
    stress: Array | None = None
    fixed: NDArray[np.bool_] | None = None
    has_failed: bool = False
    is_whole: bool = False
    fault: str | None = None
    remark: str | None = None


def events(**patterns: str) -> re.Pattern[str]:
    """The beginnings of the lines that matter, by name. A space stands for any spaces, and " ?" for any or none."""
    either = "|".join(f"(?P<{name}>{pattern})" for name, pattern in patterns.items())
    return re.compile(either.replace(" ?", r"\s*").replace(" ", r"\s+"))


class Output:
    """A program's output, and the steps that were found in it so far."""

    def __init__(self, member: Member) -> None:
        text = member.output_text
        self._text, self._end = text, text.rfind("\n") + 1
        self.lines = Lines(text[: self._end], member.name)  # a line without an end may stop within a number
        self.lines.frame = 1
        self.steps = [Step()]
        self.is_finished = False

    @property
    def step(self) -> Step:
        """The one being read."""
        return self.steps[-1]

    def scan(self, pattern: re.Pattern[str]) -> Iterator[tuple[str, str]]:
        """The name of each line that begins as one of the `events`, and the rest of that line.

        Two names have a fixed meaning: "start" and "end" of a run. A file may hold several runs.
        """
        while self.lines.peek():
            if match := pattern.match(line := self.lines.take("a line")):
                if match.lastgroup == "start":
                    self.is_finished = False
                    self._append(Step())
                elif match.lastgroup == "end":
                    self.is_finished = self.step.is_whole = True
                yield str(match.lastgroup), line[match.end() :]
        if (match := pattern.match(self._text[self._end :].strip())) and match.lastgroup == "end":
            self.is_finished = self.step.is_whole = True

    def next_step(self, **known: Any) -> None:
        """The program has turned to another structure, so the step before is whole."""
        self.step.is_whole, self.is_finished = True, False
        self._append(Step(**known))

    def _append(self, step: Step) -> None:
        self.lines.frame += self.step.energy is not None
        self.steps.append(step)

    def set_energy(self, text: str, unit: float = 1.0) -> None:
        """From the first number of `text`."""
        self.step.energy, self.step.origin = unit * self.row(text, 1)[0], self.lines.place()

    def row(self, text: str, count: int, skip: int = 0) -> list[float]:
        """`count` numbers that follow `skip` words. They are NaN if the program could not print them."""
        words = _FUSED.sub(" ", text).split()[skip : skip + count]
        if _OVERFLOW.search(" ".join(words)):
            return [np.nan] * count
        if len(words) < count:
            raise self.lines.error(f"expected {count} numbers, but found {text[:60]!r}")
        return [self.lines.number_at(word) for word in words]

    def rows(self, start: str, count: int | None = None, *, may_end: bool = False) -> list[str]:
        """A table: after at most a few lines of heading, the lines that begin as the pattern `start`.

        Without a `count`, only a further line shows that the table is whole, unless it `may_end` the file.
        """
        pattern, rows = re.compile(start), []
        for _ in range(8):
            if pattern.match(line := self.lines.take("a table")):
                rows.append(line)
                break
        while rows and len(rows) != count and pattern.match(self.lines.peek()):
            rows.append(self.lines.take("a row"))
        if len(rows) != count and not may_end and not self.lines.peek():
            self.lines.take("the end of a table")
        if not rows or count not in (None, len(rows)):
            raise self.lines.error(f"expected a table of {count or 'some'} rows, but found {len(rows)}")
        check_atom_count(len(rows), self.lines.place())
        return rows

    def vectors(self, rows: Sequence[str], skip: int = 0) -> Array:
        """Three numbers of each row, shape (rows, 3)."""
        return np.array([self.row(row, 3, skip) for row in rows]).reshape(-1, 3)


def read_output(parse: Callable[[Output], None], member: Member, context: Context) -> list[Frame]:
    """The frames of a file whose steps `parse` finds."""
    output = Output(member)
    with suppress(CutShortError):
        parse(output)
    return frames_of(output.steps, member.name, context, is_finished=output.is_finished)


def frames_of(steps: Sequence[Step], name: str, context: Context, *, is_finished: bool) -> list[Frame]:
    """The steps that are whole, sound and converged. Every other one that has an energy is accounted for."""
    frames, left_out, has_failures = [], [], False
    for step in steps:
        if step.energy is None and not step.has_failed:
            continue
        has_failures |= step.has_failed
        if not context.admits(step.origin or name, converged=not step.has_failed):
            continue
        if not step.is_whole:
            is_finished = False
        elif fault := _fault(step):
            left_out.append((step.origin or name, f"the step is left out, since {fault}"))
        else:
            frames.append(_frame(step, context))
    if not frames and (context.keep_unconverged or not has_failures):
        if left_out:
            raise NoFramesError(": ".join(left_out[0]))
        raise NoFramesError(
            f"{name}: no DFT step in it is complete; the run is unfinished or the file is truncated"
            if not is_finished
            else f"{name}: this run printed no total energy, as runs for bands or spectra do not; "
            "give the output of a ground-state run"
        )
    for place, message in left_out:
        context.labeller.warn(place, message)
    if not is_finished:
        context.warn_unfinished(name)
    return frames


def _fault(step: Step) -> str | None:
    if step.fault:
        return step.fault
    if step.positions is None or step.numbers is None:
        return "the program did not print its structure"
    if step.energy is None:
        return "the program did not print its energy"
    values = (step.positions, step.cell, step.energy, step.forces)
    if not all(np.isfinite(each).all() for each in values if each is not None):
        return "its numbers overflowed their columns or are not finite"
    return None


def _frame(step: Step, context: Context) -> Frame:
    assert step.numbers is not None
    assert step.positions is not None
    first, second, third = step.pbc or [bool(row.any()) for row in step.cell]
    frame = Frame(step.numbers, step.positions, step.cell, (first, second, third), origin=step.origin)
    if step.remark:
        context.labeller.warn(step.origin, step.remark)
    stress = step.stress
    if stress is not None and not np.isfinite(stress).all():
        context.labeller.warn(step.origin, "the stress overflowed its columns, and is left out")
        stress = None
    has_cold = step.cold_energy is not None and np.isfinite(step.cold_energy)
    entries = [
        ("energy", step.cold_energy if has_cold else step.energy),
        ("free_energy", step.energy),
        ("forces", step.forces),
        ("stress", stress),
    ]
    frame = context.labeller.label(frame, entries, known=NATIVE, is_raw=True)
    if frame.forces is None or step.fixed is None or not step.fixed.any():
        return frame
    context.labeller.warn(
        step.origin, "the forces on fixed atoms were printed as zero, so they get no weight"
    )
    return replace(frame, force_weights=np.where(step.fixed, 0.0, 1.0))
