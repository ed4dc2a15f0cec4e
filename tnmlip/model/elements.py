"""A model with fewer elements, or with more."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from tnmlip.adapter import EnginePotential, Potential
from tnmlip.arrays import Array, Indices
from tnmlip.data import parse_species
from tnmlip.data.species import likeness
from tnmlip.errors import InputError, UnlistedElementError
from tnmlip.lowrank.methods import make
from tnmlip.model.committee import NUDGE
from tnmlip.model.factors import Factors
from tnmlip.model.parameters import Parametrised
from tnmlip.terms import CHARGES, Charges, beside, local_part

T = TypeVar("T")
M = TypeVar("M", bound=Parametrised)


def cut_down(model: M, species: str | Iterable[str] | None) -> M:
    """To those elements."""
    if species is None or (names := parse_species(species)) == model.species:
        return model
    if not (whole := model.potential).provides("with_species"):
        raise InputError(
            f"--species {','.join(names)}: this {whole.name} model has {','.join(model.species)}, and its elements "
            "cannot be cut down or put in another order; leave --species out"
        )
    potential, arrays = whole.with_species(model.arrays, names)
    potential = _with_core_of(whole, potential, np.array([model.species.index(symbol) for symbol in names]))
    verdict: dict[str, object] = {
        key: value for key, value in model.record.items() if key in {"safe", "stability"}
    }
    committee = model.committee
    if committee:
        members = [whole.with_species(each, names)[1] for each in committee.members(model.factors)]
        changes = {
            name: np.array([(each[name] - own).ravel() / NUDGE for each in members])
            for name, own in arrays.items()
        }
        committee = replace(committee, changes=changes)
    return type(model)(potential, Factors.dense(potential, arrays), verdict, committee)


def with_elements(model: M, elements: str | Iterable[str]) -> M:
    """As `Model.with_elements`."""
    if not (new := [symbol for symbol in parse_species(elements) if symbol not in model.species]):
        return model
    (local, terms), count, species = local_part(model.potential), len(model.species), (*model.species, *new)
    like = np.r_[:count, likeness(species)[count:, :count].argmax(axis=1)]
    try:
        potential = _with_core_of(local, local.widened(species, like), like)
    except InputError as error:
        raise InputError(f"{new[0]} is new to the model: {error}; fit a new model instead") from None
    if term := terms.get(CHARGES):
        given = None if term.given is None else term.given[like]
        terms[CHARGES] = Charges(species, term.width, given, np.pad(term.shares, (0, len(new))).tolist())
    potential, arrays = beside(potential, terms.values()), dict[str, Any]()
    for name, block in potential.blocks.items():
        arrays[name] = model.arrays.get(name, np.zeros(block.shape))
        for axis in np.flatnonzero(np.not_equal(arrays[name].shape, block.shape)):
            arrays[name] = arrays[name].take(like, axis, mode="clip")
        if arrays[name].shape != block.shape:
            raise InputError(
                f"{new[0]} is new to the model, whose {name} cannot gain an element; fit a new model"
            )
    formats: Any = {name: model.factors.formats[name] for name in model.ranks}
    for name in (name for name, kind in formats.items() if getattr(kind, "folding", None)):
        formats[name] = make(formats[name].method, model.ranks[name], potential.blocks[name].folding)
    keeps_formats = all(kind.decomposes_exactly(arrays[name].shape) for name, kind in formats.items())
    gained = {
        **model.record.get("gained", {}),
        **{a: species[b] for a, b in zip(new, like[count:], strict=True)},
    }
    record = {
        "recipe": model.recipe,
        "gained": gained,
        "safe": False,
        "stability": f"has not been fitted to {new[0]}",
    }
    record |= {name: each for name, each in model.record.items() if name == "isolated_energies"}
    if model.distances is not None:
        record["distances"] = np.pad(model.distances, (0, len(new)), constant_values=model.cutoff).tolist()
    return type(model)(
        potential, Factors.decomposed(potential, formats if keeps_formats else {}, arrays), record
    )


def gaining_elements(model: M, reading: Callable[[tuple[str, ...]], T]) -> tuple[M, T]:
    """The model with any elements that `reading` meets, given its species, and what that returns."""
    species = model.species
    while True:
        try:
            found = reading(species)
        except UnlistedElementError as error:
            if error.symbol in species:  # it is the user's own list that lacks it
                raise
            species = (*species, error.symbol)
        else:
            return with_elements(
                model, species[len(model.species) :]
            ) if species != model.species else model, found


def _with_core_of(whole: Potential, other: Potential, chosen: Indices) -> Potential:
    """The other, whose elements stand for those of the whole, with the whole's core and its shortest distance."""
    if whole.core is not None:
        floors: list[Array] = []
        if isinstance(whole, EnginePotential) and whole.floors is not None:
            floors.append(whole.floors[chosen])
        other = other.with_core(whole.core[np.ix_(chosen, chosen)], *floors)
    other.default_min_distance(whole.min_distance)
    return other
