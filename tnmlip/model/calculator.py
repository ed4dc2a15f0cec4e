"""ASE calculators."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.outputs import Properties, all_outputs

from tnmlip.adapter import Potential, Prediction
from tnmlip.arrays import Arrays
from tnmlip.data import Frame, frame_from_atoms
from tnmlip.errors import InputError
from tnmlip.threads import thread_count


class Predictor:
    """`Potential.predictor`, once its arguments are checked. A copy begins with a neighbour list of its own."""

    def __init__(self, potential: Potential, arrays: Arrays, skin: float, threads: int | None) -> None:
        if not 0 <= skin <= max(potential.cutoff, 1.0):
            raise InputError(f"the skin is {skin!r}; use a distance in Å from 0 to the cutoff")
        self._recipe = potential, arrays, skin, threads
        self._predict = potential.predictor(arrays, skin, thread_count(threads))

    def __call__(self, frame: Frame) -> Prediction:
        return self._predict(frame)

    def __reduce__(self) -> tuple[Any, ...]:
        return Predictor, self._recipe


class ModelCalculator(Calculator):
    """Energy, forces, stress and site energies, all from one pass. `Model.calculator` makes it."""

    def __init__(self, predict: Predictor) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.implemented_properties = ["energy", "free_energy", "energies", "forces", "stress"]
        self._predict = predict

    def check_state(self, atoms: Atoms, tol: float = 0.0) -> list[str]:
        """What has changed. Exact comparison of the four things that matter is much quicker than ASE's."""
        if self.atoms is None:
            return list(all_changes)
        names = ("positions", "numbers", "cell", "pbc")
        return [name for name in names if not np.array_equal(getattr(atoms, name), getattr(self.atoms, name))]

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = tuple(all_changes),
    ) -> None:
        super().calculate(atoms, properties, system_changes)  # type: ignore[no-untyped-call]
        assert self.atoms is not None
        self.results = {}  # so that a failure leaves no stale results
        self.results = self._results(frame_from_atoms(self.atoms))
        if "stress" in properties and "stress" not in self.results:
            raise PropertyNotImplementedError("the structure has no volume, and so no stress; give it a cell")

    def export_properties(self) -> Properties:
        """For `atoms.get_properties`, which refuses results that ASE has no name for."""
        return Properties({name: value for name, value in self.results.items() if name in all_outputs})

    def _results(self, frame: Frame) -> dict[str, Any]:
        return _as_results(self._predict(frame), frame)


class EnsembleCalculator(ModelCalculator):
    """The members' mean, and their standard deviations as `energy_std`, `forces_std` and `stress_std`."""

    def __init__(self, members: Sequence[Predictor]) -> None:
        super().__init__(members[0])
        self.implemented_properties += ["energy_std", "forces_std", "stress_std"]
        self._members = members

    def _results(self, frame: Frame) -> dict[str, Any]:
        members = [_as_results(predict(frame), frame) for predict in self._members]
        shared = [name for name in members[0] if all(name in member for member in members)]
        values = {name: np.array([member[name] for member in members]) for name in shared}
        means = {name: each.mean(axis=0) for name, each in values.items()}
        spreads = {f"{name}_std": each.std(axis=0, ddof=1) for name, each in values.items()}
        return means | {
            name: spread for name, spread in spreads.items() if name in self.implemented_properties
        }


def _as_results(prediction: Prediction, frame: Frame) -> dict[str, Any]:
    energy = float(prediction.energies[0])
    results: dict[str, Any] = {"energy": energy, "free_energy": energy, "forces": prediction.forces}
    if prediction.site_energies is not None:
        results["energies"] = prediction.site_energies
    if (volume := frame.volume) > 0:
        results["stress"] = -prediction.virials[0] / volume
    return results
