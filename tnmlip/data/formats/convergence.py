"""Which steps of a run reached self-consistency, for the programs whose output ASE reads."""

import re
from collections.abc import Callable
from typing import NamedTuple

from ase.units import Hartree, create_units

from tnmlip.files import parse_float

_NUMBER = r"\s*+(?P<energy>-?\d++\.\d++(?:[EeD][-+]?\d++)?)"


class _Signs(NamedTuple):
    """What a failed SCF prints, and what precedes each step's energy, in which unit."""

    failure: str
    energy: str | None = None
    unit: float = 1.0


_SIGNS = {
    "espresso-out": _Signs(r"convergence NOT achieved", r"!\s+total energy\s+=", create_units("2006")["Ry"]),
    "gaussian-out": _Signs(r"Convergence criterion not met", r"SCF Done:\s+\S+\s+=", Hartree),
    "orca-output": _Signs(
        r"SCF NOT CONVERGED|SCF not fully converged|wavefunction IS NOT YET CONVERGED",
        r"FINAL SINGLE POINT ENERGY",
        Hartree,
    ),
    "castep-castep": _Signs(r"max\. SCF cycles performed", r"(?:Final|Current) (?:free energy \(E-TS\)|energy)\s+="),
    "gpaw-out": _Signs(r"Did not converge!", r"Free energy:"),
    "nwchem-out": _Signs(r"Calculation failed to converge", r"Total (?:DFT|SCF) energy =", Hartree),
    "gamess-us-out": _Signs(r"SCF IS UNCONVERGED"),
    "abinit-out": _Signs(r"not enough SCF cycles to converge"),
    "aims-output": _Signs(r"SELF-CONSISTENCY CYCLE DID NOT CONVERGE|scf_solver: SCF cycle not converged"),
    "onetep-out": _Signs(r"[Mm]aximum number of NGWF CG iterations"),
    "cp2k": _Signs(r"SCF run NOT converged", r"ENERGY\| Total FORCE_EVAL \( \w+ \) energy \S+", Hartree),
}  # fmt: skip
_ESPRESSO_ACCURACY = re.compile(
    r"!\s+total energy(?:.*\n){1,4}?\s*estimated scf accuracy\s*<\s*([\d.]+(?:E[-+]\d+)?)"
)


def has_failure(kind: str, text: str) -> bool:
    """Whether any SCF of the run failed."""
    return kind in _SIGNS and bool(re.search(_SIGNS[kind].failure, text))


def convergence_test(kind: str, text: str) -> Callable[[float | None], bool]:
    """Tells by a step's energy, in eV, whether it converged.

    In a run with a failure, a step counts as converged only if its energy is one that a successful SCF printed.
    """
    if kind == "espresso-out":
        text = _with_espresso_failures(text)
    if not has_failure(kind, text):
        return lambda energy: True
    failure, marker, unit = _SIGNS[kind]
    printed, has_failed = [], False
    for match in re.finditer(rf"{failure}|{marker}{_NUMBER}(?P<rest>.*)", text) if marker else ():
        if match["energy"]:
            has_failed = has_failed or "not fully converged" in match["rest"]
            printed.append((unit * parse_float(match["energy"]), not has_failed))
        has_failed = not match["energy"]

    def converged(energy: float | None) -> bool:
        if energy is None or not printed:
            return False
        nearest, is_sound = min(printed, key=lambda each: abs(each[0] - energy))
        return is_sound and abs(nearest - energy) <= 1e-5 + 1e-7 * abs(energy)

    return converged


def _with_espresso_failures(text: str) -> str:
    """With `scf_must_converge = .false.` it claims success, and only the accuracy shows otherwise."""
    if not (threshold := re.search(r"convergence threshold\s*=\s*(\d\.\d+E[-+]\d+)", text)):
        return text
    limit = max(float(threshold[1]), 1e-8)  # the accuracy has eight decimals
    return _ESPRESSO_ACCURACY.sub(
        lambda match: "convergence NOT achieved\n" * (parse_float(match[1]) > limit) + match[0], text
    )


def vasprun_steps(text: str) -> tuple[str, list[bool]]:
    """The complete DFT steps of a `vasprun.xml` as a file of their own, and whether each converged."""
    head, *steps = text.split("<calculation>")
    limit = re.search(r'name="NELM"\s*>\s*([0-9]{1,9})', head[max(head.find("<parameters>"), 0) :])
    kept, converged = [], []
    for step in steps:
        step = step.partition("</calculation>")[0]
        if (last := step.rfind("</scstep>")) >= 0 and (end := step.find("</energy>", last)) >= 0:
            kept.append(f"<calculation>{step[:end]}</energy></calculation>")
            converged.append(limit is None or step.count("<scstep>") < int(limit[1]))
    start = head.find("</structure>", max(head.find('"initialpos"'), 0))
    return f"{head[:start]}</structure>{''.join(kept)}</modeling>", converged
