"""ASE calculators."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.outputs import Properties, all_outputs

from tnmlip.adapter import Potential, Prediction
from tnmlip.arrays import VOIGT, Array, Arrays
from tnmlip.data import Frame, frame_from_atoms
from tnmlip.engine.trajectory import Follower
from tnmlip.errors import InputError
from tnmlip.model.checks import warn
from tnmlip.model.committee import NO_BARS, WATCH, Committee
from tnmlip.terms import CHARGES, local_part
from tnmlip.terms.beside import TermsPredictor, added
from tnmlip.threads import thread_count

_BARS = {"force_errors", "energy_error"}


class Predictor:
    """`Potential.predictor`, once its arguments are checked. A copy begins with a neighbour list of its own."""

    def __init__(
        self,
        potential: Potential,
        arrays: Arrays,
        skin: float,
        threads: int | None,
        members: Sequence[Arrays] = (),
    ) -> None:
        if not 0 <= skin <= max(potential.cutoff, 1.0):
            raise InputError(f"the skin is {skin!r}; use a distance in Å from 0 to the cutoff")
        self._recipe = potential, arrays, skin, threads, members
        self._predict = potential.predictor(arrays, skin, thread_count(threads))

    def __call__(self, frame: Frame) -> Prediction:
        return self._predict(frame)

    def members(self, frame: Frame) -> list[Prediction]:
        """What each of the committee predicts."""
        whole, *_, members = self._recipe
        potential, predict, beside = local_part(whole)[0], self._predict, []
        if isinstance(predict, TermsPredictor):  # the members share the terms
            beside, predict = predict.beside(frame), predict.local
        if isinstance(predict, Follower):
            found = predict.others(frame, map(potential.flatten, members))
        else:
            batch = potential.prepare([frame])
            found = [potential.predict(arrays, batch) for arrays in members]
        return [added(each, *beside) for each in found] if beside else found

    def site_virials(self, frame: Frame) -> Array | None:
        """None off the engine, and with charges or dispersion."""
        return self._predict.site_virials(frame) if isinstance(self._predict, Follower) else None

    def charges(self, frame: Frame) -> Array | None:
        """Of its atoms; None for a model without any."""
        potential, arrays, *_ = self._recipe
        term = local_part(potential)[1].get(CHARGES)
        return term and term.by_atom(arrays.get(CHARGES), frame)

    def __reduce__(self) -> tuple[Any, ...]:
        return Predictor, self._recipe


class ModelCalculator(Calculator):
    """Energy, forces, stress and site energies, all from one pass; per-atom stresses take another.

    With a committee, `get_property` also gives "force_errors" and "energy_error", which take nine passes. It looks at
    those by itself on the first call, when the forces have doubled, and now and then, until it has had to warn.
    """

    def __init__(self, predict: Predictor, committee: Committee | None = None) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.implemented_properties = ["energy", "free_energy", "energies", "forces", "stress", "stresses"]
        self.implemented_properties += sorted(_BARS) if committee else []
        self._predict, self._committee = predict, committee
        self._calls_to_look, self._alarming_force = 0.0, 0.0

    def get_property(self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True) -> Any:
        if name in _BARS and not self._committee:
            raise PropertyNotImplementedError(NO_BARS)
        return super().get_property(name, atoms, allow_calculation)  # type: ignore[no-untyped-call]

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
        self.results = self._results(frame := frame_from_atoms(self.atoms))
        if self._committee and len(frame):
            self._watch(self._committee, frame, is_asked=not _BARS.isdisjoint(properties))
        if {"stress", "stresses"} & {*properties} and "stress" not in self.results:
            raise PropertyNotImplementedError("the structure has no volume, and so no stress; give it a cell")
        if "stresses" in properties:
            self.results["stresses"] = self._site_stresses(frame)

    def _site_stresses(self, frame: Frame) -> Array:
        if (virials := self._predict.site_virials(frame)) is None:
            raise PropertyNotImplementedError(
                "only a potential on the engine, without charges or dispersion, has a stress for each atom"
            )
        return -virials[:, *VOIGT] / frame.volume

    def _watch(self, committee: Committee, frame: Frame, *, is_asked: bool) -> None:
        forces = self.results["forces"]
        size, self._calls_to_look = (np.vdot(forces, forces) / len(forces)) ** 0.5, self._calls_to_look - 1
        if not (is_asked or self._calls_to_look < 0 or size > self._alarming_force):
            return
        own = Prediction(np.array([self.results["energy"]]), forces, np.zeros((1, 6)))
        bars = committee.bars(own, self._predict.members(frame))
        self.results |= {"energy_error": bars.energy, "force_errors": bars.forces}
        if self._calls_to_look == np.inf:
            return
        self._calls_to_look, self._alarming_force = WATCH, 2 * max(size, committee.usual)
        if notice := committee.notice(bars.forces):
            self._calls_to_look = self._alarming_force = np.inf
            warn(notice)

    def born_charges(self, atoms: Atoms) -> Array | None:
        """The charges of a model that has them, with a dielectric constant of 1."""
        return (
            self._predict.charges(frame_from_atoms(atoms)) if isinstance(self._predict, Predictor) else None
        )

    def export_properties(self) -> Properties:
        """For `atoms.get_properties`, which refuses results that ASE has no name for."""
        return Properties({name: value for name, value in self.results.items() if name in all_outputs})

    def _results(self, frame: Frame) -> dict[str, Any]:
        return _as_results(self._predict(frame), frame)


class EnsembleCalculator(ModelCalculator):
    """The members' mean, and their standard deviations as `energy_std`, `forces_std` and `stress_std`."""

    def __init__(self, members: Sequence[Predictor]) -> None:
        super().__init__(members[0])
        self.implemented_properties.remove("stresses")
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
