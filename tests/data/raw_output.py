"""Made-up output in the layouts of DFT codes, for two Cu-Pd cells. It holds only the lines that matter."""

# ruff: noqa: E501
import json

import numpy as np
from ase.units import Bohr, GPa, Hartree

CELL = np.array([[3.7, 0.0, 0.0], [0.0, 3.8, 0.0], [0.0, 0.0, 3.9]])
SYMBOLS = ["Cu", "Cu", "Pd"]
POSITIONS = np.array(
    [[[0.1, 0.0, 0.2], [1.9, 1.8, 0.0], [0.0, 1.9, 2.1]], [[0.0, 0.1, 0.0], [1.8, 1.9, 0.1], [0.1, 2.0, 1.9]]]
)
FORCES = np.array(
    [
        [[0.3, -0.1, 0.2], [-0.5, 0.4, 0.1], [0.2, -0.3, -0.3]],
        [[0.1, 0.2, 0.3], [0.4, -0.5, 0.6], [-0.5, 0.3, -0.9]],
    ]
)
ENERGIES = [-12.25, -12.5]
SMEARING = 0.125
"""The energy at σ→0 lies this far above the free energy."""
KBAR = np.array([[10.0, 4.0, 6.0], [4.0, 20.0, 5.0], [6.0, 5.0, 30.0]])
"""Positive under compression."""
STRESS = -0.1 * GPa * KBAR
_RULE = " " + "-" * 80


def rows(array, before="", after=""):
    return "".join(f"{before}{' '.join(f'{x:16.10f}' for x in row)}{after}\n" for row in np.atleast_2d(array))


def _six():
    return KBAR[[0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]]


def outcar_step(index, *, iterations=3, forces=True, vdw=False, force_field=False):
    tag = "ML " * force_field
    text = "".join(f"{'-' * 30} Iteration {index + 1:6}({n + 1:4})  {'-' * 30}\n" for n in range(iterations))
    text += f"  {tag}FORCE on cell =-STRESS in cart. coord.  units (eV):\n" + rows(_six(), "  in kB ")
    text += "      direct lattice vectors                 reciprocal lattice vectors\n"
    text += rows(np.hstack([CELL, np.linalg.inv(CELL)]))
    if forces:
        text += f" POSITION         TOTAL-FORCE (eV/Angst){' (ML)' * force_field}{'     vdW-FORCE' * vdw}\n{_RULE}\n"
        text += (
            rows(np.hstack([POSITIONS[index], FORCES[index] + force_field, *[FORCES[index] / 9] * vdw]))
            + _RULE
        )
    energy = ENERGIES[index] + force_field
    return text + (
        f"\n  {tag}FREE ENERGIE OF THE ION-ELECTRON SYSTEM (eV)\n  {'-' * 50}\n"
        f"  free  energy {tag}  TOTEN  = {energy:18.8f} eV\n\n"
        f"  {tag}energy  without entropy= {energy + 2 * SMEARING:16.8f}  {tag}energy(sigma->0) = {energy + SMEARING:16.8f}\n"
    )


def outcar(*steps):
    head = " vasp.6.4.2 20Jul23 complex\n executed on LinuxIFC\n"
    head += 2 * " POTCAR:    PAW_PBE Cu_pv 06Sep2000\n POTCAR:    PAW_PBE Pd 04Jan2005\n"
    head += "   ions per type =               2   1\n   NELM   =      5;   NELMIN=  2; NELMDL= -5\n"
    steps = steps or map(outcar_step, range(2))
    return head + "".join(steps) + " General timing and accounting informations for this job:\n"


def vasprun(iterations=(3, 3)):
    def varray(name, array):
        return f'<varray name="{name}">\n{rows(array, "<v>", "</v>")}</varray>\n'

    def structure(index, name=""):
        fractions = POSITIONS[index] @ np.linalg.inv(CELL)
        return f"<structure{name}><crystal>{varray('basis', CELL)}</crystal>{varray('positions', fractions)}</structure>\n"

    text = '<?xml version="1.0" encoding="ISO-8859-1"?>\n<modeling>\n'
    text += f"<kpoints>{varray('kpointlist', np.zeros(3))}{varray('weights', np.ones(1))}</kpoints>\n"
    text += (
        '<parameters><separator name="electronic"><i type="int" name="NELM"> 5</i></separator></parameters>\n'
    )
    atoms = "".join(f"<rc><c>{symbol}</c><c>1</c></rc>" for symbol in SYMBOLS)
    text += f'<atominfo><array name="atoms"><set>{atoms}</set></array></atominfo>\n'
    text += structure(0, ' name="initialpos"')
    for index, count in enumerate(iterations):
        free, cold = ENERGIES[index], ENERGIES[index] + SMEARING
        energy = f'<energy><i name="e_fr_energy">{free}</i><i name="e_0_energy">{cold}</i></energy>\n'
        text += f"<calculation>{f'<scstep>{energy}</scstep>' * count}{structure(index)}"
        text += f"{varray('forces', FORCES[index])}{varray('stress', KBAR)}{energy}</calculation>\n"
    return text + "</modeling>\n"


def ml_ab():
    def part(title, body):
        return f"{'=' * 50}\n     {title}\n{'-' * 50}\n{body}"

    text = f" 1.0 Version\n{'*' * 50}\n     The number of configurations\n{'-' * 50}\n     2\n"
    for index in range(2):
        text += f"{'*' * 50}\n     Configuration num.      {index + 1}\n"
        text += part("System name", "     alloy\n") + part("The number of atom types", "     2\n")
        text += part("The number of atoms", "     3\n") + part(
            "Atom types and atom numbers", " Cu 2\n Pd 1\n"
        )
        text += part("CTIFOR", " 0.002\n") + part("Primitive lattice vectors (ang.)", rows(CELL))
        text += part("Atomic positions (ang.)", rows(POSITIONS[index]))
        text += part("Total energy (eV)", rows(ENERGIES[index])) + part(
            "Forces (eV ang.^-1)", rows(FORCES[index])
        )
        text += (
            part("Stress (kbar)", "")
            + part("XX YY ZZ", rows(_six()[:3]))
            + part("XY YZ ZX", rows(_six()[3:]))
        )
    return text


def fitsnap():
    data = [
        {
            "NumAtoms": 3,
            "AtomTypes": SYMBOLS,
            "Lattice": CELL.tolist(),
            "Positions": POSITIONS[index].tolist(),
            "Energy": ENERGIES[index],
            "Forces": FORCES[index].tolist(),
            "Stress": (1000 * KBAR).tolist(),
        }
        for index in range(2)
    ]
    styles = {"EnergyStyle": "electronvolt", "PositionsStyle": "angstrom", "StressStyle": "bar"}
    return "# A comment\n" + json.dumps({"Dataset": {**styles, "Data": data}}, indent=1) + "\n"


def mlip4(weights=None):
    items = [
        {
            "sim": {
                "cfg": {"cell": CELL.tolist(), "pos": POSITIONS[index].tolist(), "types": [29, 29, 46]},
                "energy": ENERGIES[index],
                "forces": FORCES[index].tolist(),
            },
            "weights": weights,
        }
        for index in range(2)
    ]
    return json.dumps(items, indent=1) + "\n"


def cp2k_xyz(vectors):
    return "".join(
        f"     3\n i = {index:8}, time = {index:12.3f}, E = {ENERGIES[index] / Hartree:20.10f}\n"
        + "".join(rows(row, f" {symbol} ") for symbol, row in zip(SYMBOLS, vectors[index], strict=True))
        for index in range(2)
    )


def cp2k_log(converged=(True, True)):
    text = " DBCSR| CPU Multiplication driver\n CP2K| version string:    CP2K version 2024.2\n"
    text += " GLOBAL| Project name     alloy\n GLOBAL| Run type    MD\n"
    for name, row in zip("abc", CELL, strict=True):
        text += f" CELL| Vector {name} [angstrom]: {row[0]:.3f} {row[1]:.3f} {row[2]:.3f}  |{name}| = {row.max():.6f}\n"
    text += 3 * " CELL| Angle (b,c), alpha [degree]:  90.000000\n" + " CELL| Periodicity   XYZ\n"
    text += " MODULE QUICKSTEP: ATOMIC COORDINATES IN ANGSTROM\n\n Atom Kind Element  X  Y  Z  Z(eff)  Mass\n"
    text += "".join(rows(POSITIONS[0, n], f" {n + 1} 1 {s} 29 ", " 11.0 63.5") for n, s in enumerate(SYMBOLS))
    for index, is_sound in enumerate(converged):
        text += (
            "\n  *** SCF run converged in 9 steps ***\n" if is_sound else " *** SCF run NOT converged ***\n"
        )
        text += f" ENERGY| Total FORCE_EVAL ( QS ) energy [a.u.]:  {ENERGIES[index] / Hartree:.15f}\n\n"
        text += " ATOMIC FORCES in [a.u.]\n\n # Atom   Kind   Element   X   Y   Z\n"
        text += "".join(
            rows(FORCES[index, n] * Bohr / Hartree, f" {n + 1} 1 {s} ") for n, s in enumerate(SYMBOLS)
        )
        text += " STRESS| Analytical stress tensor [GPa]\n STRESS|   x   y   z\n"
        text += "".join(rows(row / 10, f" STRESS| {axis} ") for axis, row in zip("xyz", KBAR, strict=True))
    return text + "\n  PROGRAM ENDED AT  2024-01-01 00:00:00\n"


def cp2k_run(converged=(True, True)):
    """Files by name."""
    return {
        "run.log": cp2k_log(converged),
        "alloy-pos-1.xyz": cp2k_xyz(POSITIONS),
        "alloy-frc-1.xyz": cp2k_xyz(FORCES * Bohr / Hartree),
        "alloy-vel-1.xyz": cp2k_xyz(FORCES * 1e-3),
        "alloy-1.cell": "#  Step  Time  Ax ...\n"
        + "".join(rows([*CELL.flat, 54.8], f"{n} {n}.0 ") for n in range(2)),
    }


def n2p2(energy=1.0, length=1.0):
    """In units of these sizes."""
    text = ""
    for index in range(2):
        text += "begin\n" + rows(CELL / length, "lattice ")
        for symbol, position, force in zip(SYMBOLS, POSITIONS[index], FORCES[index], strict=True):
            text += rows(position / length, "atom ")[:-1] + rows(
                force * length / energy, f" {symbol} 0.0 0.0 "
            )
        text += f"energy {ENERGIES[index] / energy:.12f}\ncharge 0.0\nend\n"
    return text


def dump(types):
    text = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n3\nITEM: BOX BOUNDS pp pp pp\n0 3.7\n0 3.8\n0 3.9\n"
    table = np.hstack([POSITIONS[0], FORCES[0]])
    return (
        text
        + "ITEM: ATOMS id type x y z fx fy fz\n"
        + "".join(
            rows(row, f"{n + 1} {kind} ") for n, (kind, row) in enumerate(zip(types, table, strict=True))
        )
    )
