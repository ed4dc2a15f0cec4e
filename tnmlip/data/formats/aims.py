"""The output of FHI-aims."""

import numpy as np

from tnmlip.data.formats.context import labelled_numbers
from tnmlip.data.formats.steps import Output, Step, events

_EVENTS = events(
    start=r"Invoking FHI-aims",
    end=r"Have a nice day",
    fixed=r"Found relaxation constraint for atom",
    socket=r"@ DRIVER MODE",
    cell=r"\| Unit cell:",
    input=r"\| Atomic structure:",
    following=r"Updated atomic structure:",
    preceding=r"(?:Final a|A)tomic structure .*used in the preceding time step",
    scf=r"Begin self-consistency loop",
    restart=r"Self-consistency cycle not yet converged - restarting",
    failed=r".{0,20}?(?:SELF-CONSISTENCY CYCLE DID NOT CONVERGE|scf_solver: SCF cycle not converged)",
    energies=r"\| Total energy uncorrected",
    forces=r"Total atomic forces",
    stress=r"\| (?:Analytical stress tensor - Symmetrized|Numerical stress tensor)",
)


def parse_aims(output: Output) -> None:
    """A relaxation prints each structure before its results, and molecular dynamics after them."""
    fixed, is_restarting, has_socket = set[int](), False, False
    for kind, rest in output.scan(_EVENTS):
        step = output.step
        if kind == "start":
            fixed, is_restarting, has_socket = set(), False, False
        elif kind == "fixed":
            fixed.add(int(np.nan_to_num(output.row(rest.replace(":", " "), 1)[0])))
        elif kind == "socket":
            has_socket = True
        elif kind == "cell":
            step.cell = output.vectors(output.rows(r"\|", 3), 1)
        elif kind == "input":
            rows = [row.partition("Species")[2] for row in output.rows(r"\|\s*\d+:\s*Species\s+\S")]
            step.numbers = labelled_numbers([row.split()[0] for row in rows], output.lines.place())
            step.positions = output.vectors(rows, 1)
        elif kind == "following":
            output.next_step(numbers=step.numbers, cell=step.cell)
            _read_structure(output)
        elif kind == "preceding":
            _read_structure(output)
            step.is_whole = True
        elif (
            kind == "restart"
        ):  # the results that follow are provisional, and the same structure is run again
            is_restarting = True
        elif kind == "scf":
            if step.energy is not None:
                output.next_step(numbers=step.numbers, cell=step.cell)
            is_restarting = False
        elif kind == "failed":
            step.has_failed, step.origin = True, output.lines.place()
        elif not is_restarting:
            _read_results(kind, output)
            if kind == "forces":
                step.is_whole = step.positions is not None and not has_socket
                if "constraints were applied" in rest:
                    step.fixed = np.isin(1 + np.arange(_count(step)), list(fixed))


def _read_results(kind: str, output: Output) -> None:
    step = output.step
    if kind == "energies":
        step.cold_energy = output.row(output.rows(r"\|\s*Total\s+energy\s+corr", 1)[0].partition(":")[2], 1)[
            0
        ]
        output.set_energy(output.rows(r"\|\s*Electronic\s+free\s+energy", 1)[0].partition(":")[2])
    elif kind == "forces":
        step.forces = output.vectors([row[1:] for row in output.rows(r"\|\s*\d", _count(step))], 1)
    elif kind == "stress":
        step.stress = output.vectors(output.rows(r"\|\s*[xyz]\s+[^xyz\s]", 3), 2)


def _read_structure(output: Output) -> None:
    """The cell is printed only where it may have changed."""
    found: dict[str, list[str]] = {"lattice_vector": [], "atom": []}
    for row in output.rows(r"(?:lattice_vector|atom|velocity)\s", may_end=True):
        found.get(row.split()[0], []).append(row)
    step = output.step
    if (len(found["atom"]), len(found["lattice_vector"]) % 3) != (_count(step), 0):
        output.lines.take("the last atom")
        raise output.lines.error(f"expected {_count(step)} atoms, but found {len(found['atom'])}")
    step.positions = output.vectors(found["atom"], 1)
    if found["lattice_vector"]:
        step.cell = output.vectors(found["lattice_vector"][:3], 1)


def _count(step: Step) -> int:
    return 0 if step.numbers is None else len(step.numbers)
