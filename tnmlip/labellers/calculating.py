"""One label, calculated in this process so that it owes nothing to the one before."""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import chdir, contextmanager, nullcontext, suppress
from numbers import Real
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError

from tnmlip.errors import TnmlipError
from tnmlip.labellers.finding import Labeller, describe

Results = dict[str, Any]
"""ASE's "energy" and "forces", and "stress" and "magmom" where there are such."""
_current_folder = threading.RLock()  # a process has but one, so its threads take turns


class LabelError(TnmlipError):
    """The labeller failed on one structure."""


class InProcess:
    """It keeps its calculator, and makes one that has failed anew.

    Raises:
        InputError: The labeller does not load.
    """

    def __init__(self, labeller: Labeller) -> None:
        self._guard = nullcontext if labeller.is_tame else _keeping_the_folder
        with self._guard():
            self._make = labeller.loaded()
            self._calculator = self._make()

    def label(self, atoms: Atoms, folder: Path | None) -> Results:
        """With that as the current folder."""
        with self._guard():
            calculator = self._make() if self._calculator is None else self._calculator
            self._calculator = None
            try:
                with nullcontext() if folder is None else _inside(folder, calculator):
                    results = _calculated(atoms.copy(), calculator)
            except (Exception, SystemExit) as error:  # it is the user's code
                raise LabelError(describe(error)) from error
            if getattr(calculator, "converged", None) is False:
                raise LabelError("it did not converge")
            self._calculator = calculator
            return results

    def close(self) -> None:
        self._calculator = None


@contextmanager
def _keeping_the_folder() -> Iterator[None]:
    with _current_folder, chdir(Path.cwd()):
        yield


@contextmanager
def _inside(folder: Path, calculator: Any) -> Iterator[None]:
    """A calculator that names a directory elsewhere, as on a scratch disk, gets a new one within that."""
    with chdir(folder):
        if not isinstance(given := getattr(calculator, "directory", None), str | Path):
            yield
            return
        Path(given).mkdir(parents=True, exist_ok=True)
        if not Path(given).resolve().is_relative_to(Path.cwd()):
            calculator.directory = type(given)(tempfile.mkdtemp(prefix=f"{folder.name}-", dir=given))
        try:
            yield
        finally:
            if calculator.directory != given:
                calculator.directory = given


def _calculated(atoms: Atoms, calculator: Any) -> Results:
    """The energy is the one that has these forces. The stress is asked for first, or many would calculate twice."""
    # ASE's cache overlooks a change of charge or spin, and a code may start from its last magnetic state.
    getattr(calculator, "reset", getattr(calculator, "results", {}).clear)()
    atoms.calc, results = calculator, Results()
    if atoms.pbc.all():
        with suppress(PropertyNotImplementedError):
            results["stress"] = atoms.get_stress().astype(float)
    forces, energy = atoms.get_forces().astype(float), atoms.get_potential_energy()
    stored = getattr(calculator, "results", {})
    results |= {"energy": float(stored.get("free_energy", energy)), "forces": forces}
    if isinstance(moment := stored.get("magmom"), Real):
        results["magmom"] = float(moment)
    return results
