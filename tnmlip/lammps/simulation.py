"""Any model in LAMMPS, through `fix external`. It needs the extra `lammps`."""

import ctypes
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib import metadata
from itertools import takewhile
from pathlib import Path
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.calculators.lammps import Prism, convert
from ase.data import atomic_numbers

from tnmlip.arrays import Array, Indices
from tnmlip.data import Dataset, Frame, frame_from_atoms, parse_species
from tnmlip.errors import InputError, SimulationError
from tnmlip.files import PathLike
from tnmlip.model import Model, load
from tnmlip.model.calculator import Predictor

_FIX = "tnmlip"
_ADVICE = "shorten the timestep, or see with `tnmlip grade` whether it left what the model knows"
_NATIVE = "use pair_style tnmlip, with a model from `tnmlip export MODEL -o MODEL.so`"
_FIXES_THAT_READ_FORCES = (
    "setforce", "aveforce", "lineforce", "planeforce", "enforce2d", "freeze", "flow/gauss", "store/force",
    "shake", "rattle", "rigid", "neb", "hyper", "pimd",
)  # fmt: skip
_FIXES_THAT_NEED_A_PAIR_STYLE = "gcmc", "widom", "sgcmc", "charge/regulation"
_ROUNDING = 1e-12  # Å
_VIRIAL_ORDER = [0, 1, 2, 5, 4, 3]  # LAMMPS has xx yy zz xy xz yz


class Simulation:
    """A LAMMPS instance whose forces, energy and virial come from a model. Use it in a `with` statement.

    Args:
        model: A model or its file.
        atoms: The system, with its masses and velocities, in `units metal`. LAMMPS turns a cell so that it is
            lower triangular. Without it, make the system with `command` and then call `attach`.
        log: A file for LAMMPS's log; by default there is none.
        max_force: A larger force component, in eV/Å, ends the run. Left alone, a system that has fallen into a
            hole of the potential can take LAMMPS hours and all memory.
        skin: As in `Model.calculator`. LAMMPS's own neighbour lists are not used.

    Attributes:
        lammps: The `lammps.lammps` object, for anything that the methods here do not cover.
    """

    def __init__(
        self,
        model: Model | PathLike,
        atoms: Atoms | None = None,
        *,
        log: PathLike | None = None,
        max_force: float = 1000.0,
        skin: float = 1.0,
        threads: int | None = None,
    ) -> None:
        self._model = model = model if isinstance(model, Model) else load(model)
        self._predict = Predictor(model.potential, model.arrays, skin, threads)
        self._max_force = max_force
        self._elements: Indices | None = None
        self._checked_fixes: list[str] = []
        self._last_fractions = np.empty((0, 3))
        self._failure: BaseException | None = None
        if atoms is not None:
            Dataset([frame_from_atoms(atoms)], model.species)  # refuses other elements
        self.lammps = _start(["-screen", "none", "-nocite", "-log", "none" if log is None else str(log)])
        try:
            if self.lammps.extract_setting("world_size") > 1:
                raise InputError(f"this runs on one MPI rank; for more, {_NATIVE}")
            if atoms is not None:
                self._create(atoms)
                self.attach()
        except BaseException:
            self.close()
            raise

    def command(self, text: str) -> None:
        """Run lines of LAMMPS input, up to the first that fails.

        Raises:
            SimulationError: LAMMPS refused a line, or the system blew up.
        """
        for line in _commands(text):  # one by one, since LAMMPS would go on after a run that we had to end
            try:
                self.lammps.commands_string(line)
            except Exception as error:  # LAMMPS raises plain exceptions
                self._failure = self._failure or SimulationError(f"LAMMPS: {str(error).strip()}")
            if self._failure:
                failure, self._failure = self._failure, None
                self.lammps.command("timer timeout off")
                raise failure
            if self._elements is not None:
                self._refuse_respa()
                self._refuse_blind_fixes()

    def attach(self, types: str | Iterable[str] | None = None) -> None:
        """Add the model to a system that exists. Do so before any fix that integrates or changes forces.

        Args:
            types: The element of each LAMMPS type, from 1 on; by default the model's species in order.
        """
        lammps, model = self.lammps, self._model
        if not lammps.extract_setting("box_exist"):
            raise InputError("there is no system yet; run read_data or create_box first")
        if (units := lammps.extract_global("units")) != "metal":
            raise InputError(f"the units are {units}, but models are in eV and Å; use `units metal`")
        names = types.split(",") if isinstance(types, str) else model.species if types is None else types
        symbols, count = [parse_species([name])[0] for name in names], lammps.extract_setting("ntypes")
        if len(symbols) != count or not set(symbols) <= set(model.species):
            raise InputError(
                f"the system has {count} types, but was given {', '.join(symbols)}; "
                f"name each in `types`, from {', '.join(model.species)}"
            )
        self._refuse_respa()
        self._refuse_blind_fixes()
        self._refuse_earlier_fixes()
        self._elements = np.array([0, *(atomic_numbers[symbol] for symbol in symbols)])
        if lammps.extract_global("pair_style") == "none":  # `compute rdf` and the like need one
            self.command(f"pair_style zero {model.cutoff}\npair_coeff * *")
        self.command(f"fix {_FIX} all external pf/callback 1 1\nfix_modify {_FIX} energy yes virial yes")
        lammps.set_fix_external_callback(_FIX, self._step)

    def thermo(self, keyword: str) -> float:
        """A thermo keyword at the end of the last run, such as "pe", "press" or "density"."""
        return float(self.lammps.get_thermo(keyword))

    def to_atoms(self) -> Atoms:
        """The system now, with its masses and velocities, in the order of LAMMPS's IDs."""
        order, (cell, corner, pbc) = self._order(), self._box()
        types = self._per_atom("type")[order]
        atoms = Atoms(self._numbers(types), self._per_atom("x")[order] - corner, cell=cell, pbc=pbc)
        atoms.set_masses(self.lammps.numpy.extract_atom("mass")[types])
        atoms.set_velocities(convert(self._per_atom("v")[order], "velocity", "metal", "ASE"))
        return atoms

    def close(self) -> None:
        """Free the LAMMPS instance."""
        self.lammps.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _refuse_respa(self) -> None:
        if self.lammps.extract_global("respa_levels"):
            self.lammps.command("run_style verlet")
            raise InputError(
                f"run_style respa would leave out the model's forces, so it is undone; {_NATIVE}"
            )

    def _fixes(self) -> list[tuple[str, str]]:
        """Names and styles, in the order in which they were made and act."""
        with tempfile.TemporaryDirectory() as folder:
            self.lammps.command(f'info fixes out overwrite "{folder}/fixes"')
            return re.findall(
                r"^Fix\[.*\]: *([^,]+), *style = ([^,]+),", Path(folder, "fixes").read_text(), re.M
            )

    def _refuse_blind_fixes(self) -> None:
        if (names := self.lammps.available_ids("fix")) != self._checked_fixes:
            for name, style in self._fixes():
                if style in _FIXES_THAT_NEED_A_PAIR_STYLE:
                    self.lammps.command(f"unfix {name}")
                    raise InputError(
                        f"fix {name} ({style}) would judge its moves without the model, so it is undone; {_NATIVE}"
                    )
            self._checked_fixes = names

    def _refuse_earlier_fixes(self) -> None:
        for name, style in takewhile(lambda fix: fix[0] != _FIX, self._fixes()):
            if style.startswith(_FIXES_THAT_READ_FORCES):
                raise InputError(
                    f"fix {name} ({style}) would act before the model's forces are added; "
                    f"run `unfix {name}`, and make it again after `attach`"
                )

    def _create(self, atoms: Atoms) -> None:
        from ase.io.lammpsdata import write_lammps_data

        if atoms.constraints:
            raise InputError(
                f"the atoms have a constraint, {type(atoms.constraints[0]).__name__}, which LAMMPS would ignore; "
                "remove it, and leave those atoms out of the group that moves, or use `fix setforce`"
            )
        atoms, species = atoms.copy(), self._model.species
        if not atoms.pbc.all():
            atoms.cell = atoms.cell.complete()
            atoms.center(vacuum=self._model.cutoff, axis=np.flatnonzero(~atoms.pbc).tolist())
        masses, symbols = atoms.get_masses(), np.array(atoms.symbols)
        if any(np.ptp(masses[symbols == symbol]) for symbol in set(symbols)):
            raise InputError(
                "atoms of one element differ in mass; give them types of their own, and use `attach`"
            )
        boundary = " ".join("p" if periodic else "m" for periodic in atoms.pbc)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "system.data"
            is_tilted = bool(np.abs(np.tril(Prism(atoms.cell).cell, -1)).max() > _ROUNDING)
            write_lammps_data(
                path, atoms, specorder=list(species), force_skew=is_tilted, masses=True, velocities=True
            )
            self.command(f'units metal\nboundary {boundary}\natom_modify map yes\nread_data "{path}"')

    def _step(self, _: object, step: int, count: int, ids: Indices, positions: Array, forces: Array) -> None:
        """LAMMPS calls this from C, which would swallow an exception. So it is kept, and the run is ended."""
        try:
            if self._failure:  # LAMMPS takes a few steps to stop
                raise self._failure
            order = np.argsort(ids.ravel())
            prediction = self._predict(self._frame(order, positions, step))
            if not (largest := np.abs(prediction.forces).max()) <= self._max_force:
                raise SimulationError(
                    f"step {step}: a force of {largest:.3g} eV/Å is over max_force; {_ADVICE}"
                )
            forces[order] = prediction.forces
            self.lammps.fix_external_set_energy_global(_FIX, prediction.energies[0])
            self.lammps.fix_external_set_virial_global(_FIX, prediction.virials[0, _VIRIAL_ORDER])
            if prediction.site_energies is not None:
                energies = np.empty(count)
                energies[order] = prediction.site_energies
                self.lammps.numpy.fix_external_set_energy_peratom(_FIX, energies)
        except BaseException as error:
            if forces is not None:
                forces[...] = 0.0
            self._failure = self._failure or error
            self.lammps.force_timeout()

    def _frame(self, order: Indices, positions: Array, step: int) -> Frame:
        """The atoms by ID and without LAMMPS's jumps across the box, so that the neighbour list lasts."""
        cell, corner, pbc = self._box()
        if not (np.isfinite(cell).all() and np.isfinite(positions).all() and np.linalg.det(cell) > 0):
            raise SimulationError(f"step {step}: the system has blown up; {_ADVICE}")
        fractions = (positions[order] - corner) @ np.linalg.inv(cell)
        if fractions.shape == self._last_fractions.shape:
            fractions -= np.round(fractions - self._last_fractions) * pbc
        self._last_fractions = fractions
        numbers = self._numbers(self._per_atom("type")[order])
        return Frame(numbers, fractions @ cell, cell, pbc, origin=f"step {step}")

    def _box(self) -> tuple[Array, Array, tuple[bool, bool, bool]]:
        low, high, xy, yz, xz, periodic, _ = self.lammps.extract_box()
        x, y, z = np.subtract(high, low)
        first, second, third = map(bool, periodic)
        return np.array([[x, 0, 0], [xy, y, 0], [xz, yz, z]]), np.array(low), (first, second, third)

    def _numbers(self, types: Indices) -> Indices:
        if self._elements is None:
            raise InputError("the types have no elements yet; call `attach` first")
        return self._elements[types]

    def _order(self) -> Indices:
        return np.argsort(self._per_atom("id"))

    def _per_atom(self, name: str) -> Any:
        return self.lammps.numpy.extract_atom(name)[: self.lammps.extract_setting("nlocal")]


def _commands(text: str) -> Iterator[str]:
    """Whole commands, which `&` and triple quotes continue. An included file is opened, unless it has jumps."""
    pending: list[str] = []
    for line in text.splitlines():
        pending.append(line)
        command = "\n".join(pending)
        if line.rstrip().endswith("&") or command.count('"""') % 2:
            continue
        pending, included = [], None
        if found := re.fullmatch(r"""\s*include\s+(["']?)(.+?)\1\s*(#.*)?""", command):
            with suppress(OSError, UnicodeError):
                included = Path(found[2]).read_text()
        is_plain = included is not None and not re.search(r"\b(jump|include)\b", included)
        yield from _commands(included or "") if is_plain else [command]
    yield from ["\n".join(pending)] if pending else []


def _start(arguments: list[str]) -> Any:
    """The `lammps` wheel needs the `mpich` wheel's library, which the loader does not find by itself."""
    with suppress(metadata.PackageNotFoundError, OSError):
        for file in metadata.files("mpich") or ():
            if file.name in ("libmpi.so.12", "libmpi.12.dylib"):
                ctypes.CDLL(str(file.locate()), ctypes.RTLD_GLOBAL)
    try:
        from lammps import lammps

        return lammps(cmdargs=arguments)
    except (ImportError, OSError) as error:
        raise InputError(
            f"LAMMPS cannot be loaded ({error}); install tnmlip with the extra `lammps`"
        ) from error
