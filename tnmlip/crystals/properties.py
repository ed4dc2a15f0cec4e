"""`properties`."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms

from tnmlip.active import ActiveSet
from tnmlip.arrays import Array
from tnmlip.crystals import defects, mechanics, surfaces
from tnmlip.crystals.bars import property_errors
from tnmlip.crystals.crystal import Crystal, NoSenseError
from tnmlip.crystals.mechanics import SHARES
from tnmlip.crystals.phonons import Phonons, phonons
from tnmlip.crystals.structures import SHAPES, dimensions, without_results
from tnmlip.data import Dataset, Source, frame_from_atoms, read, read_structures
from tnmlip.errors import InputError, TnmlipError
from tnmlip.files import PathLike
from tnmlip.labellers import describe, find_labeller
from tnmlip.labellers.working import calculator_of
from tnmlip.model import Model, load

logger = logging.getLogger(__name__)

MEASURES: dict[str, Callable[[Crystal], Any]] = {
    "curve": mechanics.curve,
    "bulk_modulus": mechanics.bulk_modulus,
    "elastic": mechanics.elastic,
    "vacancies": defects.vacancies,
    "migration": defects.migration,
    "interstitials": defects.interstitials,
    "frenkel": defects.frenkel,
    "surfaces": surfaces.surfaces,
    "phonons": phonons,
}
_OF_THE_CELL: dict[str, Callable[[Crystal], Any]] = {
    "volume": lambda crystal: crystal.volume,
    "cell": lambda crystal: crystal.conventional.cell.cellpar(),
}
TITLES = {
    "volume": "the relaxed cell",
    "curve": "the energy-volume curve",
    "bulk_modulus": "the bulk modulus",
    "elastic": "the elastic tensor",
    "vacancies": "the vacancy energy",
    "migration": "the migration barrier",
    "interstitials": "the interstitial energy",
    "frenkel": "the Frenkel energy",
    "surfaces": "the surface energy",
    "phonons": "the phonon dispersion",
}
DEFECTS = {
    "vacancies": "vacancy",
    "migration": "vacancy hop",
    "interstitials": "interstitial",
    "frenkel": "Frenkel pair",
}
"""The properties that are in eV by element, and what each is of."""
_MENDED_BY = {
    "vacancies": "vacancy",
    "migration": "hop",
    "interstitials": "interstitial",
    "surfaces": "surface",
}
_DOUBTFUL = 2.0  # the grade from which MLIP's users collect structures
_IMAGINARY = 0.02  # of the highest frequency; interpolation between the supercell's waves leaves less


@dataclass(frozen=True)
class Properties:
    """A crystal's properties by one model or calculator. One that is left out is None or empty.

    Attributes:
        name: Of that model or calculator.
        volume: Of the relaxed crystal, in Å³ an atom.
        cell: Its conventional cell's a, b and c in Å, and α, β and γ in degrees.
        curve: The energy above the relaxed cell's in eV an atom, from 0.4 to 2 times its volume in steps of 0.05.
        bulk_modulus: In GPa.
        elastic: The 6 × 6 tensor in GPa, in Voigt's order and the given structure's axes.
        vacancies: In eV, by element. A compound has none.
        migration: Likewise the barrier for an atom to hop into a vacancy of its element.
        interstitials: Likewise the energy of one more atom, at the best of the places that are tried.
        frenkel: Likewise that of a vacancy and an interstitial, far apart.
        surfaces: In J/m², by Miller indices such as "111".
        phonons: It has `frequencies` in THz, of shape (points, branches). Imaginary ones are negative.
        left_out: The reason for each property that is missing.
        failures: Those of them that a sound model would have given.
        grades: Given training data, each property's highest extrapolation grade, and for the curve each point's.
        doubts: For a property, those of its faces or defects that rest on extrapolation, with their grades.
        errors: For a model with error bars, those of its properties, under their names and in their shapes.
        reference: The same by the reference.
    """

    name: str
    volume: float | None = None
    cell: Array | None = None
    space_group: str | None = None
    curve: Array | None = None
    bulk_modulus: float | None = None
    elastic: Array | None = None
    vacancies: Mapping[str, float] = field(default_factory=dict)
    migration: Mapping[str, float] = field(default_factory=dict)
    interstitials: Mapping[str, float] = field(default_factory=dict)
    frenkel: Mapping[str, float] = field(default_factory=dict)
    surfaces: Mapping[str, float] = field(default_factory=dict)
    phonons: Phonons | None = None
    left_out: Mapping[str, str] = field(default_factory=dict)
    failures: tuple[str, ...] = ()
    grades: Mapping[str, Any] = field(default_factory=dict)
    doubts: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    errors: Mapping[str, Any] = field(default_factory=dict)
    reference: "Properties | None" = None

    @property
    def problems(self) -> list[str]:
        """In plain words."""
        failed = [f"{TITLES[name]} cannot be calculated: {self.left_out[name]}" for name in self.failures]
        doubts = [
            f"{TITLES[name]} rests on extrapolation, with a grade of "
            + ", ".join(f"{grade:.3g}{subject and ' for '}{subject}" for subject, grade in grades.items())
            for name, grades in self.doubts.items()
        ]
        return [
            f"{text[0].upper()}{text[1:]}."
            for text in (*failed, *(text for _, text in self._unphysical()), *doubts)
        ]

    @property
    def remedy(self) -> str | None:
        """The command that teaches the model what its `problems` are about."""
        names = [*self.failures, *self.doubts, *(name for name, _ in self._unphysical())]
        kinds = {
            _MENDED_BY.get(name, "vacancy,interstitial" if name == "frenkel" else "solid") for name in names
        }
        situations = ",".join(sorted({each for kind in kinds for each in kind.split(",")}))
        rest = "--labeller LABELLER --temperature LOW:HIGH -o mended.tnmlip"
        return f"tnmlip learn STRUCTURE --start MODEL --explore {situations} {rest}" if names else None

    @property
    def trusted_shares(self) -> tuple[float, float] | None:
        """Of the relaxed volume: the part of the curve around it that does not extrapolate."""
        doubtful = SHARES[np.array(self.grades.get("curve", np.full(len(SHARES), np.inf))) > _DOUBTFUL]
        below, above = doubtful[doubtful <= 1].max(initial=0), doubtful[doubtful >= 1].min(initial=np.inf)
        inside = SHARES[(below < SHARES) & (above > SHARES)]
        return (float(inside[0]), float(inside[-1])) if len(inside) else None

    def _unphysical(self) -> Iterator[tuple[str, str]]:
        """Each with the property that it is about."""
        if self.curve is not None and self.volume:
            volumes, energies = SHARES * self.volume, self.curve
            if len(sunken := volumes[(SHARES < 1) & (energies < 0)]):
                yield (
                    "curve",
                    f"it collapses under compression: at {sunken[-1]:.1f} Å³ an atom it lies below the relaxed cell",
                )
            elif len(tops := volumes[1:][(SHARES[1:] < 1) & (np.diff(energies) > 0)]):
                yield (
                    "curve",
                    f"it has a second minimum under compression: below {tops[-1]:.1f} Å³ an atom it gives way",
                )
            if len(sunken := volumes[(SHARES > 1) & (energies < 0)]):
                yield "curve", f"stretched to {sunken[0]:.1f} Å³ an atom, it lies below the relaxed cell"
        if self.elastic is not None and (least := np.linalg.eigvalsh(self.elastic)[0]) <= 0:
            yield (
                "elastic",
                f"the elastic tensor is unstable, with an eigenvalue of {least:.3g} GPa: it would shear by itself",
            )
        if (
            self.phonons
            and (lowest := self.phonons.frequencies.min()) < -_IMAGINARY * self.phonons.frequencies.max()
        ):
            yield (
                "phonons",
                f"there are imaginary phonons, down to {-lowest:.2f}i THz: the crystal would distort by itself",
            )
        # In a compound the sign of an interstitial's energy depends on the labels' zero.
        for name in ("vacancies", "frenkel", *["interstitials"] * (len(self.interstitials) == 1)):
            for symbol, energy in getattr(self, name).items():
                if energy <= 0:
                    yield (
                        name,
                        f"the {symbol} {DEFECTS[name]} has the energy {energy:.2f} eV, so it would form by itself",
                    )
        for face in (face for face, energy in self.surfaces.items() if energy <= 0):
            yield "surfaces", f"the ({face}) surface has a negative energy, so the crystal would fall apart"

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        frequencies = None if self.phonons is None else self.phonons.frequencies
        summary = {
            "name": self.name,
            "volume": self.volume,
            "cell": None if self.cell is None else self.cell.tolist(),
            "space_group": self.space_group,
            "curve": None
            if self.curve is None or self.volume is None
            else {"volumes": (SHARES * self.volume).tolist(), "energies": self.curve.tolist()},
            "bulk_modulus": self.bulk_modulus,
            "elastic": None if self.elastic is None else self.elastic.tolist(),
            **{name: dict(getattr(self, name)) for name in DEFECTS},
            "surfaces": dict(self.surfaces),
            "phonons": None
            if frequencies is None
            else {"lowest": float(frequencies.min()), "highest": float(frequencies.max())},
            "lo_to_splitting": self.phonons and self.phonons.splitting,
            "errors": dict(self.errors),
            "left_out": dict(self.left_out),
            "problems": self.problems,
            "remedy": self.remedy,
        }
        summary |= {"grades": dict(self.grades)} if self.grades else {}
        return summary | ({"reference": self.reference.summary()} if self.reference else {})


def properties(
    model: Model | PathLike,
    structure: Source,
    *,
    reference: Any = None,
    reference_for: str | Iterable[str] | None = None,
    train: Source | None = None,
    species: str | Iterable[str] | None = None,
    threads: int | None = None,
    timeout: float | None = None,
) -> Properties:
    """Relax a crystal with a model, and calculate what a referee would ask for.

    Args:
        structure: Its first frame is the crystal, in any cell.
        reference: Another model, an ASE calculator, a function that returns one, or the name of one of these.
        reference_for: What to ask of it besides the relaxed cell, of "curve", "bulk_modulus", "elastic",
            "vacancies", "migration", "interstitials", "frenkel", "surfaces" and "phonons"; by default all.
        train: The model's training structures, to tell which properties rest on extrapolation.
        species: Names the types of `.cfg` and `.mtp` files.
        timeout: The seconds that one calculation of a reference that is given by name may take.
    """
    asked = reference_for.replace(",", " ").split() if isinstance(reference_for, str) else reference_for
    asked = [name.replace("-", "_") for name in (MEASURES if asked is None else asked)]
    if unknown := [name for name in asked if name not in ("volume", *MEASURES)]:
        raise InputError(
            f"--reference-for: there is no property {unknown[0]!r}; choose from {', '.join(TITLES)}"
        )
    if reference is None and reference_for is not None:
        raise InputError("--reference-for needs a --reference")
    model = model if isinstance(model, Model) else load(model, species)
    types = model.species if species is None else species
    atoms = without_results(read_structures(structure, types)[0])
    Dataset([frame_from_atoms(atoms)], model.species)  # refuses an element that the model lacks
    other = None if reference is None else find_labeller(reference, species)
    with calculator_of(other, timeout) if other else nullcontext() as calculator:
        active = None if train is None else ActiveSet(model, read(train, types), threads=threads)
        bare = Model(
            model.potential, model.factors
        )  # the curve goes far outside any data, and must not warn of it
        bars = (
            partial(property_errors, model, measures=MEASURES | _OF_THE_CELL, threads=threads)
            if model.committee
            else None
        )
        own = _measured("model", atoms, bare.calculator(threads=threads), MEASURES, active, bars)
        return replace(own, reference=other and _measured(other.name, atoms, calculator, asked, None))


def _measured(
    name: str,
    atoms: Atoms,
    calculator: Any,
    asked: Iterable[str],
    active: ActiveSet | None,
    bars: Callable[..., dict[str, Any]] | None = None,
) -> Properties:
    if (extent := dimensions(atoms)) < 3:
        cause = "has a vacuum around it" if atoms.pbc.all() else "is not periodic in all directions"
        reason = f"the structure {cause}, so it is {SHAPES[extent]} and not a bulk crystal"
        return Properties(name, left_out=dict.fromkeys(TITLES, reason))
    try:
        crystal = Crystal(atoms, calculator)
    except Exception as error:  # a calculator fails in every way there is
        left_out = dict.fromkeys(MEASURES, "there is no relaxed cell")
        return Properties(name, left_out={"volume": _cause(error), **left_out}, failures=("volume",))
    found: dict[str, Any] = {key: measure(crystal) for key, measure in _OF_THE_CELL.items()}
    visited: dict[str, dict[str, list[Atoms]]] = {}
    grades: dict[str, Any] = {"volume": _grade(active, crystal.primitive)} if active else {}
    left_out, failures, doubts = {key: "it was not asked for" for key in MEASURES if key not in asked}, [], {}
    if grades.get("volume", 0) > _DOUBTFUL:
        doubts["volume"] = {"": grades["volume"]}
    for key in (key for key in MEASURES if key in asked):
        logger.info("%s: %s", name, TITLES[key])
        crystal.visited, crystal.subject = visited.setdefault(key, {}), ""
        try:
            found[key] = MEASURES[key](crystal)
        except Exception as error:
            left_out[key] = f"for {crystal.subject}, " * bool(crystal.subject) + _cause(error)
            failures += [] if isinstance(error, NoSenseError) else [key]
            continue
        if active and key == "curve":
            grades[key] = [_grade(active, each) for each in crystal.visited[""]]
        elif active:
            worst = {
                subject: max(_grade(active, each) for each in cells)
                for subject, cells in crystal.visited.items()
            }
            grades[key] = max(worst.values())
            if grades[key] > _DOUBTFUL:
                doubts[key] = {subject: grade for subject, grade in worst.items() if grade > _DOUBTFUL}
    if bars:
        logger.info("%s: the error bars", name)
        found["errors"] = bars(crystal, found, visited)
    found |= {"space_group": crystal.symmetry.international, "grades": grades, "doubts": doubts}
    return Properties(name, **found, left_out=left_out, failures=tuple(failures))


def _grade(active: ActiveSet, atoms: Atoms) -> float:
    try:
        return float(active.grade(atoms.copy())[0])
    except InputError:  # the model refuses it
        return np.inf


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, TnmlipError) else f"the calculator raised {describe(error)}"
