"""The steps that all kernels share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

from tnmlip.engine.codegen.code import Code, Index
from tnmlip.engine.codegen.lanes import Lanes, Real, dot, tangents
from tnmlip.engine.codegen.memory import Integers, Scalars, Vectors, local
from tnmlip.engine.description import Form
from tnmlip.engine.functions import where
from tnmlip.engine.kernels.arguments import Program, Tables, Tape
from tnmlip.engine.layout import Blocks

VOIGT = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))


class Neighbourhood(ABC):
    """One block of centre atoms and its neighbours, inside a kernel.

    Attributes:
        species: Whose polynomial the block has.
        values: Its polynomial's slots.
        geometry: As in `Blocks`, and so is `neighbours`.
        pair_tape: Shape (slots, `kinds`, radials, width), from the slot `tape_origin` on.
    """

    code: Code
    form: Form
    tables: Tables
    parameters: Scalars
    species: Index
    values: Vectors
    geometry: Vectors
    neighbours: Integers
    pair_tape: Vectors
    tape_origin: Index | int
    kinds: int

    @abstractmethod
    def runs(self) -> Iterator["Run"]: ...

    @property
    def program(self) -> Program:
        return Program(self.tables.programs[self.species])


class Block(Neighbourhood):
    """A block of a `Layout`. The first three arguments of every kernel on layouts describe it."""

    kinds = 3

    def __init__(
        self, code: Code, form: Form, tables: Tables, blocks: Blocks, tape: Tape, number: Index
    ) -> None:
        self.code, self.form, self.tables, self.blocks = code, form, tables, blocks
        self.species = blocks.species[number]
        self.atoms, self.frames = blocks.atoms.lanes(number), blocks.frames.lanes(number)
        self.live = blocks.live[number]
        self.first_run, self.end_run = blocks.first_run[number], blocks.first_run[number + 1]
        self.geometry, self.neighbours = blocks.geometry, blocks.neighbours
        self.parameters, self.pair_tape = tape.parameters, tape.pairs
        self.values = tape.values.at(number * tape.kept * tape.value_count)
        self.tape_origin = blocks.first_slot[self.first_run] * (tape.kept * -1 + 1)

    @classmethod
    def each(cls, code: Code, form: Form) -> Iterator["Block"]:
        tables, blocks, tape = Tables(code.arguments[0]), Blocks(code.arguments[1]), Tape(code.arguments[2])
        for number in code.loop(0, blocks.count):
            yield cls(code, form, tables, blocks, tape, number)

    def runs(self) -> Iterator["Run"]:
        for number in self.code.loop(self.first_run, self.end_run):
            slots = self.blocks.first_slot[number], self.blocks.first_slot[number + 1]
            yield Run(self, self.blocks.run_species[number], slots, number - self.first_run)


class Run:
    """A block's neighbours of one species, in the slots from the first of `slots` up to the second.

    Args:
        densities: How many of the first densities they add to; by default all.
    """

    def __init__(
        self,
        block: Neighbourhood,
        species: Index,
        slots: tuple[Index | int, Index],
        position: Index,
        densities: int | None = None,
    ) -> None:
        tables, form = block.tables, block.form
        self.form = form._replace(densities=form.densities[:densities])
        self.block, self.slots, self.position = block, slots, position
        self._pair = pair = block.species * tables.species_count + species
        self.parameters = tables.coefficients.at(pair * (form.function_count * form.basis_size))
        self.first_density = species * tables.density_stride
        self.density_adjoints = block.values.at(tables.density_adjoints + self.first_density)
        self._constants = tables.constants.at(tables.first_constant[pair])

    def constants(self, slot: Index) -> Any:
        """Those of the radial basis."""
        return self._constants

    def reach(self, slot: Index) -> Real:
        """The entry of `nearest`."""
        return self.block.tables.nearest[self._pair]

    def load_coefficients(self) -> Callable[[Index], Sequence[Real]]:
        """For a slot, c[μ, n] as a flat list."""
        code, form = self.block.code, self.block.form
        count = form.function_count * form.basis_size
        coefficients = local(code, Scalars, count)
        for entry in code.loop(0, count):
            coefficients[entry] = self.block.parameters.number(self.parameters[entry])
        return lambda slot: [coefficients[entry] for entry in range(count)]

    def pairs(self) -> Iterator["Pair"]:
        for slot in self.block.code.loop(*self.slots):
            yield Pair(self, slot)


class Pair:
    """One slot: a neighbour for each atom of the block. Its tape is indexed by radial function."""

    VALUE, SLOPE, ADJOINT = range(3)

    def __init__(self, run: Run, slot: Index) -> None:
        block = run.block
        self.run, self.slot, self.form = run, slot, run.form
        *self.unit, self.distance = block.geometry.at(slot * 4).take(4)
        self.inside = self.distance < block.tables.cutoff[0]
        self.inverse_distance = 1.0 / self.distance
        self.vector = [component * self.distance for component in self.unit]
        self._rows = {radial: block.kinds * row for row, radial in enumerate(self.form.radials)}
        self._tape = block.pair_tape.at((slot - block.tape_origin) * (block.kinds * len(block.form.radials)))

    @property
    def neighbours(self) -> list[Index]:
        return self.run.block.neighbours.lanes(self.slot)

    @cached_property
    def basis(self) -> Sequence[Real]:
        """Q_n(r), not yet zeroed beyond the cutoff."""
        return self.form.basis(self.distance, self.run.constants(self.slot))

    @cached_property
    def basis_slopes(self) -> Sequence[Real]:
        """dQ_n/dr."""
        return tangents(self.basis, {self.distance: 1.0})

    @cached_property
    def angular(self) -> Sequence[Real]:
        """Y_a(u)."""
        return self.form.angular(*self.unit)

    def masked(self, value: Real) -> Real:
        """Zero for a spare lane or a neighbour beyond the cutoff."""
        return where(self.inside, value, 0.0)

    def record(self, kind: int, radial: int, value: Real) -> None:
        if kind < self.run.block.kinds:
            self._tape[self._rows[radial] + kind] = value

    def record_function(self, radial: int, value: Real, slope: Real) -> None:
        self.record(self.VALUE, radial, self.masked(value))
        self.record(self.SLOPE, radial, self.masked(slope))

    def recorded(self, kind: int) -> dict[int, Lanes]:
        return {radial: self._tape[row + kind] for radial, row in self._rows.items()}

    def by_angular(self) -> list[tuple[int, int, int]]:
        """(density, radial, angular), ordered so that each Y_a is used up soon after it is computed."""
        return sorted(
            ((k, *density) for k, density in enumerate(self.form.densities)), key=lambda row: row[2]
        )

    def contract(self, per_density: Vectors, per_angular: Sequence[Real], radial: int) -> Real:
        """Σ per_density[k] · per_angular[a], over the densities of one radial function."""
        rows = [(k, angular) for k, each, angular in self.by_angular() if each == radial]
        return dot([per_density[k] for k, _ in rows], [per_angular[angular] for _, angular in rows])

    def displaced(self, displacement: Sequence[Real]) -> tuple[Real, list[Real]]:
        """ṙ and Ẏ_a when the pair's vector changes by `displacement`."""
        stretch = dot(self.unit, displacement)
        turn = {
            component: (change - stretch * component) * self.inverse_distance
            for component, change in zip(self.unit, displacement, strict=True)
        }
        return stretch, tangents(self.angular, turn)

    def density_tangents(self, stretch: Real, turned: Sequence[Real]) -> Iterator[tuple[int, Real, Real]]:
        """For each density k, the two parts of this pair's ρ̇_k: f Ẏ and ṙ f′ Y."""
        values = self.recorded(self.VALUE)
        changes = {radial: stretch * slope for radial, slope in self.recorded(self.SLOPE).items()}
        for k, radial, angular in self.by_angular():
            yield k, values[radial] * turned[angular], changes[radial] * self.angular[angular]
