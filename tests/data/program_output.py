"""Made-up output of Quantum ESPRESSO, FHI-aims, CASTEP, Gaussian and ORCA, with only the lines that matter.

The steps are labelled by EMT, so they obey the laws that reading checks.
"""

# ruff: noqa: E501
import numpy as np
from ase import Atoms
from ase.calculators.emt import EMT
from ase.geometry import cell_to_cellpar
from ase.units import Bohr, GPa, Hartree, create_units

from tnmlip.data import frame_from_atoms

SYMBOLS = ["Cu", "Pd", "Pd"]
RYDBERG, OLD_BOHR = (create_units("2006")[name] for name in ("Ry", "Bohr"))
ALAT = 7.0
TURN = np.array([[0.6, 0.8, 0.0], [0.0, 0.0, 1.0], [0.8, -0.6, 0.0]])


def steps(*, periodic, strain=0.0):
    frames = []
    for index in range(3):
        atoms = Atoms(SYMBOLS, [[0.1, 0.0, 0.2], [1.9, 1.7, 0.1], [0.3, 1.8, 2.0]], calculator=EMT())
        atoms.positions += index * np.array([[0.04, 0.0, -0.02], [-0.03, 0.05, 0.0], [0.0, -0.02, 0.03]])
        if periodic:
            atoms.cell, atoms.pbc = [[3.7, 0, 0], [0.3, 3.8, 0], [0.2, -0.1, 3.9]], True
            for _ in range(index):
                atoms.set_cell(atoms.cell @ (np.eye(3) + strain), scale_atoms=True)
            atoms.get_stress()
        atoms.get_forces()
        frames.append(frame_from_atoms(atoms, labels=True))
    return frames


SHEAR = np.array([[0.004, 0.003, -0.002], [0.003, -0.002, 0.001], [-0.002, 0.001, 0.005]])
MOLECULE, CRYSTAL, BREATHING = steps(periodic=False), steps(periodic=True), steps(periodic=True, strain=SHEAR)


def table(array, before="", after=""):
    """In `before` and `after`, {n} is the row's number, {s} its atom's symbol, {z} its atomic number, {a} its axis."""
    text = ""
    for index, row in enumerate(array):
        names = {"n": index + 1, "s": SYMBOLS[index], "z": (29, 46, 46)[index], "a": "xyz"[index]}
        text += before.format(**names) + "".join(f"{x:17.10f}" for x in row) + after.format(**names) + "\n"
    return text


def stress(frame):
    return -frame.virial / frame.volume


def fractions(frame):
    return frame.positions @ np.linalg.inv(frame.cell)


def espresso_scf(energy, *, accuracy=4e-9, mark="!", verdict="has been achieved in   6 iterations"):
    return (
        f"     Self-consistent Calculation\n     iteration #  1\n{mark}    total energy   = {energy / RYDBERG + 0.3:.10f} Ry\n"
        "     estimated scf accuracy    <       0.06000000 Ry\n     iteration #  2\n"
        f"{mark}    total energy   = {energy / RYDBERG:.10f} Ry\n     estimated scf accuracy    < {accuracy:.1E} Ry\n"
        f"\n     convergence {verdict}\n"
    )


def espresso_hybrid(energy):
    again = "     EXX: now go back to refine exchange calculation\n"
    last = f"!!   total energy   = {energy / RYDBERG:.10f} Ry\n     EXX self-consistency reached\n"
    return espresso_scf(energy + 9) + again + espresso_scf(energy + 0.01) + last


def espresso(frames=BREATHING, *, scf=espresso_scf, unit="crystal", extra=""):
    alat = ALAT * OLD_BOHR
    text = "     Program PWSCF v.7.4 starts on  2Feb2025\n     number of atoms/cell      =   3\n"
    text += (
        f"     scf convergence threshold =   1.0E-08\n     celldm(1)=   {ALAT:.6f}  celldm(2)=   0.000000\n"
    )
    text += "     crystal axes: (cart. coord. in units of alat)\n" + table(
        frames[0].cell / alat, "  a({n}) = (", " )"
    )
    text += "     atomic species   valence    mass     pseudopotential\n  Cu_a  11.00  63.5  Cu( 1.00)\n  Pd_a  10.00  106.4  Pd( 1.00)\n"
    text += "     site n.     atom        positions (alat units)\n"
    text += table(frames[0].positions / alat, "  {n}  {s}_a  tau(  {n}) = (", " )")
    text += "     site n.     atom        positions (cryst. coord.)\n"
    text += table(fractions(frames[0]), "  {n}  {s}_a  tau(  {n}) = (", " )")
    for index, frame in enumerate(frames):
        if index:
            size = {"angstrom": 1, "bohr": OLD_BOHR}.get(unit, alat)
            text += f"CELL_PARAMETERS ({f'alat= {ALAT:.8f}' if size == alat else unit})\n" + table(
                frame.cell / size
            )
            positions = fractions(frame) if unit == "crystal" else frame.positions / size
            text += f"\nATOMIC_POSITIONS ({unit})\n" + table(positions, "{s}_a ", "  0  0  1")
        forces = frame.forces * OLD_BOHR / RYDBERG
        text += scf(frame.energy) + extra + "     Forces acting on atoms (cartesian axes, Ry/au):\n\n"
        text += table(forces, "  atom  {n} type  1   force = ") + "     The ionic contribution  to forces\n"
        text += table(7 * forces, "  atom  {n} type  1   force = ")
        text += "   total   stress  (Ry/bohr**3)        (kbar)     P=   1.00\n"
        text += table(np.hstack([-stress(frame) * OLD_BOHR**3 / RYDBERG, -10 * stress(frame) / GPa]))
    return text + "\n   JOB DONE.\n"


def aims(frames=CRYSTAL, *, is_md=False, head="", heading="unitary forces cleaned"):
    def results(frame, offset=0.0):
        text = "   Begin self-consistency loop: Re-initialization.\n  | Electronic free energy   :  -1.0 Ha  -27.2 eV\n"
        text += "  Self-consistency cycle not yet converged - restarting mixer.\n" * bool(offset)
        text += "  |    Analytical stress tensor - Symmetrized  |\n  |    x    y    z   |\n" + table(
            stress(frame), "  |  {a} ", " |"
        )
        for name, shift in (
            ("Total energy uncorrected", 0.2),
            ("Total energy corrected", 0.1),
            ("Electronic free energy", 0),
        ):
            text += f"  | {name}   :   {frame.energy + shift + offset:.12E} eV\n"
        return (
            text
            + f"  Total atomic forces ({heading}) [eV/Ang]:\n"
            + table(frame.forces + offset, "  |  {n} ")
        )

    text = f"   Invoking FHI-aims ...\n{head}  Input geometry:\n  | Unit cell:\n" + table(
        frames[0].cell, "  | "
    )
    text += "  | Atomic structure:\n  |   Atom   x [A]   y [A]   z [A]\n" + table(
        frames[0].positions, "  |  {n}: Species {s} "
    )
    text += results(frames[0], offset=0.5)
    for index, frame in enumerate(frames):
        if is_md:
            text += results(frame)
            if index:
                text += "  Atomic structure (and velocities) as used in the preceding time step:\n     x [A]  y [A]  z [A]  Atom\n"
                text += table(frame.positions, "  atom ", " {s}\n    velocity  1.0  2.0  3.0") + "-----\n"
        else:
            if index:
                text += "  Updated atomic structure:\n     x [A]  y [A]  z [A]\n" + table(
                    frame.cell, "  lattice_vector "
                )
                text += "\n" + table(frame.positions, "  atom ", " {s}") + "  Fractional coordinates:\n"
            text += results(frame)
    return text + "      Have a nice day.\n"


def castep(frames=BREATHING, *, dispersion=0.0, is_bfgs=False):
    def structure(frame):
        text = "     Real Lattice(A)        Reciprocal Lattice(1/A)\n" + table(
            np.hstack([frame.cell, frame.cell])
        )
        text += (
            "   x  Element    Atom    Fractional coordinates of atoms  x\n   x     Number   u   v   w  x\n"
        )
        return text + table(fractions(frame), "   x  {s}  {n} ", "  x") + "   xxxxxxxxxx\n"

    def energies(free):
        text = f"Final energy, E    = {free - dispersion + 0.2:.9f}  eV\nFinal free energy (E-TS)  = {free - dispersion:.9f}  eV\n"
        return text + f"Dispersion corrected final free energy* (Ecor-TS)  = {free:.9f}  eV\n" * bool(
            dispersion
        )

    def tables(frame):
        text = " ******** Forces ********\n *   Cartesian components (eV/A)  *\n *   x   y   z  *\n" + table(
            frame.forces, " * {s}  {n} ", " *"
        )
        text += " ****** Stress Tensor ******\n *   Cartesian components (GPa)  *\n *   x   y   z  *\n"
        return text + table(stress(frame) / GPa, " *  {a} ", " *")

    text = " | Welcome to CASTEP version 23.1 |\n"
    for index, frame in enumerate(frames):
        text += f" Starting {'BFGS' if is_bfgs else 'DMD'} iteration  {index} ...\n" * bool(
            index
        ) + structure(frame)
        if not index:
            cutoff = "Calculating total energy with cut-off of  300.0 eV.\n"
            text += cutoff + energies(frame.energy + 0.4) + cutoff
        text += energies(frame.energy) + tables(frame) * (not is_bfgs)
    text += (" BFGS: Final Configuration:\n" + structure(frames[-1]) + tables(frames[-1])) * is_bfgs
    return text + "Finalisation time   =      0.02 s\n"


def castep_md(frames=BREATHING):
    text = " BEGIN header\n\n END header\n"
    for frame in frames:
        text += (
            "\n   0.0\n"
            + table([[frame.energy / Hartree, 1, 2]], after="  <-- E")
            + table(frame.cell / Bohr, after="  <-- h")
        )
        text += table(frame.positions / Bohr, " {s} {n}", "  <-- R") + table(
            frame.forces, " {s} {n}", "  <-- V"
        )
        text += table(frame.forces * Bohr / Hartree, " {s} {n}", "  <-- F")
    return text


def gaussian(frames=MOLECULE, *, has_input=True, is_restored=True, is_linked=False, after_scf=None):
    def orientation(name, positions):
        head = f"      {name} orientation:\n -----\n Center  Atomic  Atomic   Coordinates (Angstroms)\n Number  Number  Type  X  Y  Z\n -----\n"
        return head + table(positions, "   {n}   {z}   0 ") + " -----\n"

    end = " 1\\1\\GINC\\Force\\\\@\n Normal termination of Gaussian 16.\n"
    text = " Entering Gaussian System, Link 0=g16\n Charge =  0 Multiplicity = 2\n" + table(
        frames[0].positions, " {s} "
    )
    for index, frame in enumerate(frames):
        text += (end + " Link1:  Proceeding to internal job step number  2.\n") * (is_linked and index > 0)
        text += orientation("Input", frame.positions) * has_input + orientation(
            "Standard", frame.positions @ TURN
        )
        energy = frame.energy / Hartree
        text += f" SCF Done:  E(UHF) =  {energy + 0.1 * bool(after_scf):.12f}   A.U. after 9 cycles\n"
        text += f"{after_scf} {energy:.12E}\n".replace("E-0", "D-0") if after_scf else ""
        text += " ***** Axes restored to original set *****\n" * is_restored
        text += " Center  Atomic    Forces (Hartrees/Bohr)\n Number  Number  X  Y  Z\n -----\n"
        text += (
            table((frame.forces if is_restored else frame.forces @ TURN) * Bohr / Hartree, "   {n}   {z} ")
            + " -----\n"
        )
    return text + end


def orca(frames=MOLECULE, *, has_gradient=True):
    text = "      * O   R   C   A *\n"
    for frame in frames:
        text += "CARTESIAN COORDINATES (ANGSTROEM)\n-----\n" + table(frame.positions, "  {s} ") + "\n-----\n"
        text += f"FINAL SINGLE POINT ENERGY   {frame.energy / Hartree:.12f}\n"
        text += (
            "CARTESIAN GRADIENT\n-----\n\n" + table(-frame.forces * Bohr / Hartree, "  {n}  {s}  : ")
        ) * has_gradient
    return text + "      ****ORCA TERMINATED NORMALLY****\n"


def cp2k(frames=BREATHING, *, ensemble="NPT_F", mask=1.0):
    """A log and the positions, by name. The forces are printed times `mask`."""
    first = cell_to_cellpar(frames[0].cell)
    log = " CP2K| version string:    CP2K version 2024.2\n GLOBAL| Project name     alloy\n GLOBAL| Run type    MD\n"
    for name, row, length in zip("abc", frames[0].cell, first, strict=False):
        log += f" CELL| Vector {name} [angstrom]: {row[0]:.3f} {row[1]:.3f} {row[2]:.3f}  |{name}| = {length:.9f}\n"
    log += (
        table(first[3:, None], " CELL| Angle (b,c), alpha [degree]: ")
        + f" MD_PAR| Ensemble type   {ensemble}\n"
    )
    positions = ""
    for index, frame in enumerate(frames):
        log += f" ENERGY| Total FORCE_EVAL ( QS ) energy [a.u.]:  {frame.energy / Hartree:.15f}\n"
        log += " ATOMIC FORCES in [a.u.]\n\n # Atom   Kind   Element   X   Y   Z\n"
        log += table(mask * frame.forces * Bohr / Hartree + 0.0, " {n} 1 {s} ") + " SUM OF ATOMIC FORCES\n"
        log += " STRESS| Analytical stress tensor [GPa]\n STRESS|   x   y   z\n" + table(
            -stress(frame) / GPa, " STRESS| {a} "
        )
        if index and ensemble.startswith("NP"):
            lengths, angles = cell_to_cellpar(frame.cell).reshape(2, 1, 3)
            log += table(lengths / Bohr, " MD| Cell lengths [bohr] ") + table(
                lengths, " MD| Cell lengths [ang] "
            )
            log += table(angles, " MD| Cell angles [deg] ") * (ensemble == "NPT_F")
        positions += f"   3\n i = {index}, time = 0.5, E = {frame.energy / Hartree:.10f}\n" + table(
            frame.positions, " {s} "
        )
    return {"run.log": log + "  PROGRAM ENDED AT  2025-01-01\n", "alloy-pos-1.xyz": positions}


def dump(frames=CRYSTAL, *, masses=(63.546, 106.42, 106.42)):
    """With upright cells only, as LAMMPS has them."""
    text = ""
    for frame in frames:
        (x, _, _), (xy, y, _), (xz, yz, z) = frame.cell
        low = [min(0, xy, xz, xy + xz), min(0, yz), 0]
        high = [x + max(0, xy, xz, xy + xz), y + max(0, yz), z]
        text += "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n3\nITEM: BOX BOUNDS xy xz yz pp pp pp\n" + table(
            np.c_[low, high, [xy, xz, yz]]
        )
        rows = table(np.c_[[1, 2, 2], masses, fractions(frame), frame.forces], "{n} ").splitlines(
            keepends=True
        )
        text += "ITEM: ATOMS id type mass xs ys zs fx fy fz\n" + "".join(reversed(rows))
    return text
