"""The output of ORCA."""

import re

import numpy as np
from ase.units import Bohr, Hartree

from tnmlip.data.formats.context import labelled_numbers
from tnmlip.data.formats.steps import Output, events

_EVENTS = events(
    start=r"\* O R C A \*",
    end=r"\*+ORCA TERMINATED NORMALLY",
    positions=r"CARTESIAN COORDINATES \(ANGSTROEM\)",
    failed=r"\* SCF NOT CONVERGED|The wavefunction IS NOT YET CONVERGED",
    converged=r"\* SCF CONVERGED AFTER",
    energy=r"FINAL SINGLE POINT ENERGY(?= [-\d*])",
    gradient=r"CARTESIAN GRADIENT(?: \(NUMERICAL\))?$|The final MP2 gradient|The cartesian (?:numerical )?gradient",
)
_DUMMIES = ("-", "X", "XX", "DA")


def parse_orca(output: Output) -> None:
    """Each step prints its positions, and then its energy and gradient in either order."""
    real = np.zeros(0, bool)
    for kind, rest in output.scan(_EVENTS):
        step = output.step
        if kind == "positions":
            rows = output.rows(r"(?:[A-Z]\S*|-)(?:\s+-?[\d.*]+){3}$")
            labels = np.array([row.split()[0] for row in rows])
            real = ~np.isin(labels, _DUMMIES)
            if any(re.search(r"^Q$|>", label) for label in labels):
                output.next_step(
                    fault="its atoms are embedded in point charges, which a potential cannot see"
                )
            else:
                numbers = labelled_numbers(labels[real].tolist(), output.lines.place())
                output.next_step(numbers=numbers, positions=output.vectors(rows, 1)[real])
        elif kind in ("failed", "converged") and step.energy is None:
            step.has_failed, step.origin = kind == "failed", output.lines.place()
        elif kind == "energy":
            if step.energy is not None:
                output.next_step()
            output.set_energy(rest, Hartree)
            output.step.has_failed |= "not fully converged" in rest
        elif kind == "gradient" and step.positions is not None:
            rows = [row.partition(":")[2] for row in output.rows(r"\d+(?:\s+\S+)?\s*:", len(real))]
            step.forces = -Hartree / Bohr * output.vectors(rows)[real]
            step.is_whole = step.energy is not None
