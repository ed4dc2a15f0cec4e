"""Hypothesis strategies for small structures of every kind. They shrink to few atoms of the first species."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from hypothesis import strategies as st

from tnmlip.arrays import Array
from tnmlip.data import Dataset, Frame, neighbour_list
from tnmlip.data.species import NUMBERS, parse_species
from tnmlip.errors import InputError
from tnmlip.testing.strategies import seeds

__all__ = ["KINDS", "random_dataset", "random_structure", "structures"]

KINDS = ("molecule", "triclinic", "small cell", "slab", "wire", "lone atom")
"""A small cell is thinner than the cutoff, so that an atom meets its own images."""

_PERIODIC = {"triclinic": 3, "small cell": 3, "slab": 2, "wire": 1}
_MOST_ATOMS = {"small cell": 2, "lone atom": 1}
# Distances, as fractions of the cutoff.
_CLOSEST = 0.35
_CLEARANCE = 1e-3  # between any pair and the cutoff, so that no finite difference steps across it


@st.composite
def structures(
    draw: st.DrawFn, species: Sequence[str], cutoff: float, kinds: Sequence[str] = KINDS, max_atoms: int = 6
) -> Frame:
    """Unlabelled frames of these kinds, as `random_structure` makes them."""
    kind, elements = draw(st.sampled_from(kinds)), st.sampled_from(parse_species(species))
    count = draw(st.integers(1, min(max_atoms, _MOST_ATOMS.get(kind, max_atoms))))
    symbols = [draw(elements) for _ in range(count)]
    return random_structure(kind, symbols, cutoff, np.random.default_rng(draw(seeds())))


def random_structure(kind: str, symbols: Sequence[str], cutoff: float, rng: np.random.Generator) -> Frame:
    """A connected cluster without symmetry, in a skewed cell that it may overhang.

    No two atoms, or images, are closer than 0.35 × `cutoff`. The frame's `origin` is its kind.
    """
    if kind not in KINDS:
        raise InputError(f"unknown kind of structure {kind!r}; choose from {', '.join(KINDS)}")
    periodic = rng.permutation(3) < _PERIODIC.get(kind, 0)
    numbers = np.array([NUMBERS[symbol] for symbol in symbols])
    edge = cutoff * (0.55 if kind == "small cell" else 0.7) * len(symbols) ** (1 / 3)
    while True:  # a cell that is too crowded is drawn again, a little larger
        cell = edge * (np.eye(3) + rng.uniform(-0.2, 0.2, (3, 3))) @ random_rotation(rng) * periodic[:, None]
        frame = Frame(numbers[:1], rng.normal(size=(1, 3)), cell, tuple(periodic.tolist()), origin=kind)
        for _ in range(20 * len(numbers)):
            if len(frame) < len(numbers):
                bond = cutoff * rng.uniform(_CLOSEST, 0.8) * random_rotation(rng)[0]
                positions = np.vstack([frame.positions, rng.choice(frame.positions) + bond])
                grown = replace(frame, numbers=numbers[: len(positions)], positions=positions)
                frame = grown if _is_spaced(grown, cutoff) else frame
        if len(frame) == len(numbers) and _is_spaced(frame, cutoff):
            return frame
        edge *= 1.05


def random_dataset(species: Sequence[str], cutoff: float, rng: np.random.Generator) -> Dataset:
    """Frames with meaningless labels, which hold every pair of species as close as `structures` brings it."""
    species = parse_species(species)
    frames = [
        random_structure(kind, rng.choice(species, _MOST_ATOMS.get(kind, 6)).tolist(), cutoff, rng)
        for kind in KINDS * 3
    ]
    dimer = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, _CLOSEST * cutoff]])
    for first, second in zip(*np.triu_indices(len(species)), strict=True):
        numbers = np.array([NUMBERS[species[first]], NUMBERS[species[second]]])
        frames.append(Frame(numbers, dimer, np.zeros((3, 3)), (False, False, False), origin="dimer"))
    return Dataset(
        (replace(frame, energy=rng.normal(), forces=rng.normal(size=(len(frame), 3))) for frame in frames),
        species,
    )


def random_rotation(rng: np.random.Generator) -> Array:
    """A proper rotation matrix, uniformly distributed."""
    orthogonal, triangle = np.linalg.qr(rng.normal(size=(3, 3)))
    orthogonal *= np.sign(triangle.diagonal())
    return orthogonal * np.sign(np.linalg.det(orthogonal))


def _is_spaced(frame: Frame, cutoff: float) -> bool:
    try:
        vectors = neighbour_list(frame, cutoff * (1 + _CLEARANCE)).vector
    except InputError:  # two atoms coincide
        return False
    distances = np.linalg.norm(vectors, axis=1) / cutoff
    return bool(np.all((distances > _CLOSEST) & (distances < 1 - _CLEARANCE)))
