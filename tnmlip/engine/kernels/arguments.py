"""What the kernels are given, besides the blocks of atoms."""

import numpy as np

from tnmlip.engine.codegen.code import Index
from tnmlip.engine.codegen.memory import Addresses, Bundle, Integers, Packed, Scalars, Vectors
from tnmlip.engine.schedule import Terms


class Sums(Bundle):
    """A table of terms, grouped by their target."""

    count: Index
    target: Integers  # (count,)
    first_term: Integers  # (count + 1,)
    left: Integers
    right: Integers
    factor: Scalars


def pack_sums(terms: Terms) -> Packed:
    """Within a stage, sums of one length go together, so that the CPU predicts where each ends."""
    length = np.bincount(terms.target)[terms.target]
    terms = terms.where(np.lexsort((terms.target, length, terms.stage)))
    first = np.flatnonzero(np.diff(terms.target, prepend=-1))
    return Sums.pack(
        count=len(first),
        target=terms.target[first],
        first_term=np.r_[first, len(terms.target)],
        left=terms.left,
        right=terms.right,
        factor=terms.factor,
    )


class Program(Bundle):
    """One centre species' polynomial; see `Schedule`."""

    forward: Sums
    backward: Sums
    weight_count: Index
    parameters: Integers
    embedding_constants: Scalars
    offset: Index


class TangentProgram(Bundle):
    """Its derivative; see `Tangents`."""

    sums: Sums
    results: Index
    weight_count: Index
    parameters: Integers
    adjoints: Integers


class Tables(Bundle):
    """A potential's structure. The last six fields are its `Slots`."""

    species_count: Index
    cutoff: Scalars
    coefficients: Integers  # (species, species, functions, basis), into θ
    constants: Scalars
    first_constant: Addresses  # (species, species)
    density_stride: Index  # between neighbour species; 0 where they share their densities
    density_count: Index
    programs: Addresses  # (species,) of Program
    densities: Index
    density_adjoints: Index
    outputs: Index
    seeds: Index
    curvatures: Index
    weights: Index


class Tape(Bundle):
    """What the prediction leaves for the derivative kernels."""

    parameters: Scalars  # θ, then a zero
    values: Vectors  # (blocks, value_count, width)
    value_count: Index
    pairs: Vectors  # (slots, 3, radials, width): f, df/dr and dE/df
    kept: Index  # 0 when every block reuses the room of one


class Outputs(Bundle):
    """Predictions, or their cotangents."""

    energies: Scalars  # (frames,)
    forces: Scalars  # (atoms, 3)
    virials: Scalars  # (frames, 6)
