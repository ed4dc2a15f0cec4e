"""What the kernels are given, besides the blocks of atoms."""

from tnmlip.engine.codegen.code import Index
from tnmlip.engine.codegen.memory import Addresses, Bundle, Integers, Scalars, Vectors
from tnmlip.engine.kernels.sums import Sums


class Program(Bundle):
    """One centre species' polynomial; see `Schedule`."""

    constant: Sums
    inner: Sums
    neuron_count: Index
    neurons: Integers  # (neurons, 2): the slot of each, and of its argument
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
    nearest: Scalars  # (species, species)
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
