"""VASP's `vasprun.xml`. It is read piece by piece, since that of an unfinished run is no valid XML."""

import re

import numpy as np
from ase.units import GPa

from tnmlip.arrays import Array, Indices
from tnmlip.data.checks import check_atom_count
from tnmlip.data.formats.context import Context, Member, NoFramesError, atomic_numbers
from tnmlip.data.formats.steps import Step, frames_of
from tnmlip.data.frame import Frame
from tnmlip.errors import InputError
from tnmlip.files import parse_float

KILOBAR = GPa / 10
FIXED_DENSITY = 10
"""From this `ICHARG` on, VASP does not update the density, as for a band structure."""

_MISPRINTS = {"X": "Xe", "r": "Zr"}
"""Some versions lose a letter of these symbols."""
_RESULTS = re.compile(r"(?s)<structure\s*>(.*?)</structure>(.*?)<energy\s*>(.*?)</energy>")


def judge_scf(step: Step, has_run_out: bool, *, has_fixed_density: bool) -> None:
    """VASP may say that `EDIFF` is reached when it has only run out of iterations."""
    step.has_failed = has_run_out or has_fixed_density
    if has_fixed_density:
        step.origin += ", whose ICHARG holds the density fixed"


def read_vasprun(member: Member, context: Context) -> list[Frame]:
    """A force field's steps lie outside the `<calculation>` elements, and are not read."""
    text = member.output_text
    head, *calculations = text.split("<calculation>")
    settings, steps = head[max(head.find("<parameters>"), 0) :], list[Step]()
    for calculation in calculations:
        # What follows the results, such as the iterations of a linear response, is not part of the step.
        results = _RESULTS.search(calculation.partition("</calculation>")[0])
        if results and "</scstep>" in (scf := calculation[: results.start()]):
            origin = f"{member.name}, frame {len(steps) + 1}"
            numbers = steps[0].numbers if steps else _numbers(head, member.name)
            steps.append(_step(Step(origin, numbers, is_whole=True), scf, results, settings))
    if not steps and "<calculation>" not in text and re.search(r'name="ML_LMLFF"\s*>\s*T', head):
        raise NoFramesError(f"{member.name}: all its steps are a force field's")
    return frames_of(steps, member.name, context, is_finished="</modeling>" in text)


def _step(step: Step, scf: str, results: re.Match[str], settings: str) -> Step:
    structure, labels, energies = results.groups()
    place, count = step.origin, len(np.asarray(step.numbers))
    cell, fractions = _array(structure, "basis", 3, place), _array(structure, "positions", count, place)
    if cell is None or fractions is None:
        raise InputError(f"{place}: the structure lacks its basis or positions; copy the file again")
    step.cell, step.positions, step.forces = cell, fractions @ cell, _array(labels, "forces", count, place)
    if (stress := _array(labels, "stress", 3, place)) is not None:
        step.stress = -KILOBAR * stress
    # Only here is the energy the enthalpy, and only here does it have the dispersion.
    work = (
        KILOBAR * _value(settings, "PSTRESS", place, 0.0) * abs(np.dot(cell[0], np.cross(cell[1], cell[2])))
    )
    step.energy = _value(energies, "e_fr_energy", place, np.nan) - work
    last = scf[scf.rfind("<scstep>") :]  # the step's own e_0_energy is wrong in some versions
    smearing = _value(last, "e_0_energy", place, np.nan) - _value(last, "e_fr_energy", place, np.nan)
    step.cold_energy = step.energy + smearing
    judge_scf(
        step,
        scf.count("<scstep>") >= _value(settings, "NELM", place, np.inf),
        has_fixed_density=_value(settings, "ICHARG", place, 0) >= FIXED_DENSITY,
    )
    return step


def _numbers(head: str, name: str) -> Indices:
    atoms = re.search(r'(?s)<array\s+name="atoms"\s*>(.*?)</array>', head)
    symbols = re.findall(r"<rc>\s*<c>\s*([^<\s]*)", atoms[1] if atoms else "")
    check_atom_count(len(symbols), name)
    return atomic_numbers([_MISPRINTS.get(symbol, symbol) for symbol in symbols], name)


def _array(text: str, name: str, count: int, place: str) -> Array | None:
    if not (match := re.search(rf'(?s)<varray\s+name="{name}"\s*>(.*?)</varray>', text)):
        return None
    if "**" in match[1]:
        return np.full((count, 3), np.nan)
    words = re.sub(r"</?v\s*>|(?<=\d)(?=-)", " ", match[1]).split()
    if len(words) != 3 * count:
        raise InputError(f"{place}: {name} has {len(words)} numbers, not {3 * count}; copy the file again")
    return np.array([_number(word, name, place) for word in words]).reshape(count, 3)


def _value(text: str, name: str, place: str, default: float) -> float:
    match = re.search(rf'name="{name}"\s*>([^<]*)', text)
    return _number(match[1].strip(), name, place) if match else default


def _number(word: str, name: str, place: str) -> float:
    try:
        return np.nan if "**" in word else parse_float(word)
    except InputError as error:
        raise InputError(f"{place}: {name}: {error}") from None
