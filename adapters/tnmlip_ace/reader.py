"""Reads `.yace`, and checks every index."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnmlip import InputError, TnmlipWarning
from tnmlip.arrays import Array
from tnmlip.data import parse_species
from tnmlip.files import decode
from tnmlip_ace.bond import Bond
from tnmlip_ace.embedding import SiteEnergy
from tnmlip_ace.expansion import Expansion, bond_table
from tnmlip_ace.fields import Fields
from tnmlip_ace.functions import MAX_ORDER, Channel, Function
from tnmlip_ace.safe_yaml import load_yaml


class YaceFile(NamedTuple):
    """What a file holds. `radial` has coefficients of shape (basis, n, l) for each ordered pair."""

    species: tuple[str, ...]
    expansion: Expansion
    radial: dict[tuple[int, int], Array]
    constants: Array
    weights: Array


def read_yace(content: bytes, place: str) -> YaceFile:
    document = load_yaml(decode(content, place), place)
    fields = Fields(document, place)
    if "species" in document and "functions" not in document:
        raise InputError(f"{place}: it is a B-basis potential; convert it with pacemaker's pace_yaml2yace")
    species = _species(fields)
    count = len(species)
    elements = [str(element) for element in range(count)]
    pairs = {(a, b): f"[{a}, {b}]" for a in range(count) for b in range(count)}

    section = fields.section("bonds", only=list(pairs.values()))
    flat = {name: Bond.parse(section.section(name)) for name in pairs.values()}
    bonds = bond_table(list(flat.values()), count, flat[list(document["bonds"])[-1]].inner_kind)
    radial = {pair: _radial(section.section(name), flat[name]) for pair, name in pairs.items()}

    section = fields.section("embeddings", only=elements)
    sites = [SiteEnergy.parse(section.section(element)) for element in elements]

    section = fields.section("functions", only=elements)
    functions, weights = [], list[float]()
    for centre, (element, site) in enumerate(zip(elements, sites, strict=True)):
        for entry in section.sections(element):
            function, scales = _function(entry, centre, len(site.weights), len(weights))
            function.check(bonds[centre], entry.place)
            functions.append(function)
            weights += scales.tolist()

    expansion = Expansion(bonds, sites, functions, fields.number("deltaSplineBins"))
    expansion.check_size(place)
    constants = np.array(fields.numbers("E0", count))
    if list(document)[-1] == "functions":
        _warn_if_cut_short(functions, species, place)
    return YaceFile(species, expansion, radial, constants, np.array(weights))


def _species(fields: Fields) -> tuple[str, ...]:
    names = fields.items("elements")
    try:
        return parse_species([name if isinstance(name, str) else "" for name in names])
    except InputError:
        raise fields.error("elements", "expected distinct chemical symbols, such as [Al, Li]") from None


def _radial(fields: Fields, bond: Bond) -> Array:
    size, *functions = bond.shape
    values = np.array(fields.numbers("radcoefficients", *functions, size)).reshape(*functions, size)
    return np.moveaxis(values, -1, 0).copy()


def _function(fields: Fields, centre: int, density_count: int, first_weight: int) -> tuple[Function, Array]:
    """A function and its weights: for each density, the largest of its ctildes."""
    for key, expected, source in ("mu0", centre, "element"), ("ndensity", density_count, "embedding's"):
        if (found := fields.number(key)) != expected:
            raise fields.error(key, f"it is {found:g}, but its {source} is {expected}")
    order, count = fields.whole("rank", 1, MAX_ORDER), fields.whole("num_ms_combs", 1, 2**31)
    columns = zip(*(fields.wholes(key, order) for key in ("mus", "ns", "ls")), strict=True)
    channels = tuple(Channel(neighbour, n - 1, degree) for neighbour, n, degree in columns)
    ms = np.array(fields.wholes("ms_combs", count * order)).reshape(count, order)
    ctildes = np.array(fields.numbers("ctildes", count * density_count)).reshape(count, density_count)
    scales = ctildes[np.abs(ctildes).argmax(axis=0), np.arange(density_count)]
    return Function(centre, channels, ms, ctildes / np.where(scales, scales, 1.0), first_weight), scales


def _warn_if_cut_short(functions: Sequence[Function], species: tuple[str, ...], place: str) -> None:
    """A file that has lost its last lines is valid still. Only the other elements can give that away."""
    *others, last = ([len(f.channels) for f in functions if f.centre == z] for z in range(len(species)))
    if others and all(len(orders) > len(last) and orders[: len(last)] == last for orders in others):
        warnings.warn(
            f"{place}, functions: those of {species[-1]} stop after {len(last)}, where those of {species[0]} "
            f"go on to {len(others[0])}; if the file is truncated, copy it again",
            TnmlipWarning,
            stacklevel=2,
        )
