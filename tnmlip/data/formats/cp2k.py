"""CP2K: a run's log, and the `-pos-`, `-frc-` and `.cell` files that it writes beside it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePath

import numpy as np
from ase.units import Bohr, Hartree

from tnmlip.arrays import Array
from tnmlip.data.formats.context import Context, Member, NoFramesError, labelled_numbers
from tnmlip.data.formats.cp2k_log import Log, read_log
from tnmlip.data.formats.detect import HEAD_SIZE, detect, plain_name
from tnmlip.data.formats.steps import Step, frames_of
from tnmlip.data.formats.text import CutShortError, Lines, whole_lines
from tnmlip.data.frame import Frame
from tnmlip.errors import InputError

_COMMENT = re.compile(r"i\s*=\s*([0-9]{1,18}),.*?E\s*=\s*(\S+)")
_BALANCED = 1e-3
"""eV/Å. Forces that add up to less have none missing."""

_Key = tuple[int, float]
"""A step's number and its energy, which together name it."""


def read_cp2k_log(member: Member, context: Context) -> list[Frame]:
    """A single point, or else the trajectory beside it."""
    log = read_log(member)
    if paths := _beside(member, rf"{re.escape(log.project)}-pos-\d+\.xyz"):
        if not member.is_named:  # the folder's reading comes to them anyway
            return []
        return [frame for path in paths for frame in _trajectory(_sibling(member, path), log, context)]
    if not log.steps and log.is_finished:
        raise NoFramesError(
            f"{member.name}: this {log.mode} run printed no total energy; give a single point"
        )
    steps = [step for step in log.steps if step.positions is not None]
    if log.steps and (not steps or log.cell is None):
        raise InputError(
            f"{member.name}: this CP2K log has no coordinates or cell, and no -pos- file lies beside it; "
            "put that there, or run with PRINT_LEVEL MEDIUM"
        )
    if len(steps) < len(log.steps):
        context.labeller.warn(member.name, "only its first step is read, since no -pos- file lies beside it")
    for step in steps:
        step.pbc = log.pbc
        _mark_missing_forces(step)
    return frames_of(steps, member.name, context, is_finished=log.is_finished or bool(steps))


def read_cp2k_xyz(member: Member, context: Context) -> list[Frame]:
    """Positions, with the forces and the cell from the files beside them."""
    if (role := _role(member.name, member.text)) != "positions":
        if member.is_named:
            raise NoFramesError(
                f"{member.name}: these are CP2K's {role}, not positions; give its -pos- file, which finds them"
            )
        return []
    own, log = plain_name(member.name), None
    for path in _beside(member, ".*"):
        if detect(member.beside()[path](HEAD_SIZE)) == "cp2k":
            found = read_log(_sibling(member, path))
            if own.startswith(found.project + "-") or not found.project:
                log = found if log is None else _joined(log, found)
    return _trajectory(member, log, context)


def _joined(first: Log, second: Log) -> Log:
    """A restarted run has several logs."""
    main = first if first.steps else second
    return replace(
        main, steps=first.steps + second.steps, is_finished=first.is_finished or second.is_finished
    )


def _trajectory(member: Member, log: Log | None, context: Context) -> list[Frame]:
    """A run that was stopped leaves its files at different steps. Only those that all of them reached are whole."""
    found = list(_steps(member, context))
    keys, steps = [key for key, _ in found], [step for _, step in found]
    logged = log.steps_at([Hartree * energy for _, energy in keys]) if log else [None] * len(keys)
    forces, cells = _forces(member, keys, context), _cells(member)
    reached = [[key in forces for key in keys]] if forces is not None else []
    if cells is not None:
        reached.append([number in cells for number, _ in keys])
    if log and not log.is_finished:
        reached.append([each is not None and each.is_whole for each in logged])
    count = min((max(np.flatnonzero(each), default=-1) + 1 for each in reached), default=len(steps))
    for key, step, printed in zip(keys[:count], steps, logged, strict=False):
        step.is_whole = True
        if printed and (printed.forces is None or len(printed.forces) == len(np.asarray(step.numbers))):
            step.forces, step.stress, step.has_failed = printed.forces, printed.stress, printed.has_failed
        if forces and key in forces:
            if not np.array_equal(np.asarray(forces[key].numbers), np.asarray(step.numbers)):
                raise InputError(f"{forces[key].origin}: its atoms are not those of {step.origin}")
            step.forces = Hartree / Bohr * np.asarray(forces[key].positions)
        if step.forces is None:
            step.remark = "no forces were found for this step, in a -frc- file or in the log"
        _mark_missing_forces(step)
        _set_cell(step, key[0], cells or {}, log, printed, context)
    return frames_of(steps, member.name, context, is_finished=bool(steps))


def _mark_missing_forces(step: Step) -> None:
    """CP2K prints zeros for forces that it did not calculate, or that a constraint takes up."""
    if step.forces is None:
        return
    if len(step.forces) != len(np.asarray(step.numbers)):
        step.fault = "its forces are not one for each atom"
    elif len(step.forces) > 1 and not step.forces.any():
        step.forces = None
        step.remark = "the forces are left out, since all are zero, as in a REFTRAJ run without EVAL_FORCES"
    else:  # a force that is zero by symmetry leaves the sum at zero
        step.fixed = ((step.forces == 0) & (np.abs(step.forces.sum(axis=0)) > _BALANCED)).any(axis=1)


def _set_cell(
    step: Step, number: int, cells: dict[int, Array], log: Log | None, printed: Step | None, context: Context
) -> None:
    if number in cells:
        step.cell = cells[number]
    elif printed and printed.cell.any():
        step.cell = printed.cell
    elif log and log.cell is not None and not (log.cell_varies and number):
        step.cell = log.cell
    elif cells or log:
        raise InputError(
            f"{step.origin}: neither a .cell file nor the log has the cell of step {number}; "
            "print the cell at every step"
        )
    else:
        context.labeller.warn(
            step.origin,
            "CP2K's log and .cell file are missing, so this is read as a molecule whose SCF converged; "
            "for a periodic system, put one of them beside it",
        )
        return
    step.pbc = log.pbc if log else (True, True, True)


def _role(name: str, text: str) -> str:
    """By the name, or else by the numbers: three atoms or more never lie within 0.3 Å of the origin."""
    words = set(re.split(r"[^a-z]+", plain_name(name).lower()))
    for role, hints in (
        ("positions", {"pos"}),
        ("forces", {"frc", "force", "forces"}),
        ("velocities", {"vel", "velocities"}),
    ):
        if words & hints:
            return role
    numbers = re.findall(r"(?m)^\s*[A-Z]\S*\s+(\S+)\s+(\S+)\s+(\S+)", text[:HEAD_SIZE])[:-1]
    is_tiny = len(numbers) > 1 and all(re.match(r"-?0\.[012]", word) for row in numbers for word in row)
    return "forces or velocities" if is_tiny else "positions"


def _steps(member: Member, context: Context) -> Iterator[tuple[_Key, Step]]:
    """The vectors of any of the XYZ files, as `positions`."""
    lines = Lines(text := whole_lines(member.text), member.name)
    try:
        while lines.peek():
            lines.frame += 1
            count = lines.atom_count(lines.take("the number of atoms"))
            origin = lines.place()
            if not (comment := _COMMENT.match(lines.take("the comment line"))):
                raise lines.error("expected CP2K's comment line, such as 'i = 1, E = -17.2'")
            energy, table = lines.number_at(comment[2]), lines.table(count, 4, "CP2K")
            numbers = labelled_numbers(table.words(0), origin)
            yield (
                (int(comment[1]), energy),
                Step(origin, numbers, table.numbers([1, 2, 3]), energy=Hartree * energy),
            )
    except CutShortError:
        text = ""
    if text != member.text:
        context.warn_unfinished(member.name)


def _forces(member: Member, keys: list[_Key], context: Context) -> dict[_Key, Step] | None:
    """From the files of forces that have any of these steps, or that are named for them. None without any."""
    own, forces = plain_name(member.name).replace("-pos-", "-frc-"), None
    for path in _beside(member, ".*"):
        is_own = plain_name(path) == own != plain_name(member.name)
        if is_own or (_role(path, "") == "forces" and detect(member.beside()[path](HEAD_SIZE)) == "cp2k-xyz"):
            found = dict(_steps(_sibling(member, path), context))
            if is_own or not found.keys().isdisjoint(keys):
                forces = (forces or {}) | found
    return forces


def _cells(member: Member) -> dict[int, Array] | None:
    """By step, from `NAME-1.cell` beside `NAME-pos-1.xyz`. None without that file."""
    wanted = re.sub(r"-pos(-\d+)\.xyz$", r"\1.cell", plain_name(member.name))
    if wanted == plain_name(member.name) or not (paths := _beside(member, re.escape(wanted))):
        return None
    sibling, cells = _sibling(member, paths[0]), {}
    lines = Lines(re.sub(r"#.*", "", whole_lines(sibling.text)), sibling.name)
    while lines.peek():
        lines.frame += 1
        row = lines.numbers(1, 12, "a step, its time, the cell and its volume")[0]
        cells[int(row[0])] = row[2:11].reshape(3, 3)
    return cells


def _beside(member: Member, pattern: str) -> list[str]:
    return [path for path in member.beside() if "/" not in path and re.fullmatch(pattern, plain_name(path))]


def _sibling(member: Member, path: str) -> Member:
    return replace(member, name=str(PurePath(member.name).with_name(path)), data=member.beside()[path](None))
