"""Energies and forces straight from a simulation's positions and neighbour lists.

At every step it fills one block at a time with just the pairs inside the cutoff, so a skin costs little and
nothing is stored for each pair. Where the densities do not tell the neighbours' species apart, a slot mixes
species and each lane reads its own coefficients. Then the cost does not grow with the number of elements.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

from tnmlip.engine.codegen.code import Code, Index, Simd
from tnmlip.engine.codegen.lanes import Lanes, Real, dot
from tnmlip.engine.codegen.memory import (
    Addresses,
    Bundle,
    Doubles,
    Integers,
    LaneScalars,
    Picked,
    Scalars,
    Vectors,
    local,
    narrowed,
    picked,
    widened,
)
from tnmlip.engine.description import Form
from tnmlip.engine.functions import sqrt, where
from tnmlip.engine.kernels.arguments import Program, Tables
from tnmlip.engine.kernels.predict import (
    accumulate_densities,
    load_weights,
    pull_back_to_pairs,
    run_polynomial,
)
from tnmlip.engine.kernels.steps import Neighbourhood, Pair, Run

_CHUNK = 1024  # centres that are sorted into groups at a time, and whose neighbours stay in the cache


class Arrangement(NamedTuple):
    """How a model's pairs are put in slots.

    Attributes:
        run_count: The number of species if each has its own run; else 1, or 2 for near and far pairs.
        is_mixed: Whether those runs mix species.
        has_own_constants: Whether pairs differ in the constants of their radial basis.
        far: How many densities the far pairs add to, if they have a run.
        options: If the species fit in one vector and a block has centres of only one, its lanes pick from this many
            *options*: its coefficients and then its first constants, each as a vector over the neighbour's species.
    """

    run_count: int
    is_mixed: bool
    has_own_constants: bool
    far: int | None = None
    options: int = 0


class Frozen(Bundle):
    """A model. Species are in one *group* if they can share a block."""

    tables: Tables
    cutoff: Doubles  # and then the distance from which a pair is far
    parameters: Scalars  # θ, then a zero
    coefficients: Scalars  # for mixed runs: (species, species, functions, basis), or else the options
    offsets: Doubles  # (species,)
    groups: Integers  # (species,): the first species of its group
    value_count: Index


class System(Bundle):
    """Atoms, among which periodic images are listed like any others. The kernel adds to the outputs.

    `model.c` has the same fields.
    """

    positions: Doubles  # (atoms, 3)
    species: Integers  # (atoms,)
    centre_count: Index
    centres: Integers
    neighbour_counts: Integers  # (atoms,)
    neighbour_lists: Addresses  # (atoms,)
    neighbour_mask: Index  # the bits of a list's entry that are an atom's index
    capacity: Index  # more than any neighbour count
    room: Vectors  # see `room_rows`
    forces: Doubles  # (atoms, 3)
    totals: Doubles  # the energy and the virial's six entries, in Voigt's order
    closest: Scalars  # (width,): lowered to the shortest distance that each lane meets
    wants_site_energies: Index  # −1 if not
    site_energies: Doubles  # (atoms,)
    wants_site_virials: Index
    site_virials: Doubles  # (atoms, 3, 3): Σ_i −(x − x_i) ⊗ dE_i/dx


def room_rows(form: Form, arrangement: Arrangement) -> int:
    """The room has `value_count` vectors, and this many for each unit of capacity."""
    return arrangement.run_count * (6 + ListedBlock.kinds * len(form.radials))


def trace_forces(form: Form, simd: Simd, arrangement: Arrangement) -> Code:
    """kernel(Frozen, System)."""
    code = Code(2, simd)
    model, system = Frozen(code.arguments[0]), System(code.arguments[1])
    for block in listed_blocks(code, form, arrangement, model, system):
        _add_block(block)
    return code


def listed_blocks(
    code: Code, form: Form, arrangement: Arrangement, model: Frozen, system: System
) -> Iterator["ListedBlock"]:
    """All centres, with their weights loaded."""
    members, width = local(code, Integers, _CHUNK), code.width
    for chunk in code.loop(0, (system.centre_count + (_CHUNK - 1)) // _CHUNK):
        for group in code.loop(0, model.tables.species_count):
            with code.unless_negative(model.groups[group] - group):
                count = _list_members(model, system, chunk, group, members)
                with code.unless_negative(count - 1):
                    program = Program(model.tables.programs[group])
                    load_weights(code, model.tables, program, model.parameters, system.room)
                for number in code.loop(0, (count + (width - 1)) // width):
                    atoms = members.at(number * width), count - number * width
                    yield ListedBlock(code, form, arrangement, model, system, group, *atoms)


def _list_members(model: Frozen, system: System, chunk: Index, group: Index, members: Integers) -> Index:
    code = chunk.code
    count = local(code, Addresses, 1)
    count[0] = 0
    for place in code.loop(chunk * _CHUNK, ((chunk + 1) * _CHUNK).at_most(system.centre_count)):
        members[count[0]] = atom = system.centres[place]
        count[0] += model.groups[system.species[atom]].holds("==", group)
    return count[0]


def _add_block(block: "ListedBlock") -> None:
    code, system = block.code, block.system
    block.fill_slots()
    accumulate_densities(block)
    energy = widened(run_polynomial(block)) + block.model.offsets.gather(block.own_species)
    system.totals.add_total(0, energy := widened(block.live) * energy)
    with code.unless_negative(system.wants_site_energies):
        system.site_energies.scatter_add(block.atoms, energy)

    def add_site_virials(pair: Pair, slope: list[Real]) -> None:
        with code.unless_negative(system.wants_site_virials):
            entries = [-along * each for along in pair.vector for each in slope]
            system.site_virials.add_to_rows([neighbour * 9 for neighbour in pair.neighbours], entries)

    own = pull_back_to_pairs(block, system.forces, add_site_virials)
    system.forces.add_to_rows([atom * 3 for atom in block.atoms], own.take(3))
    for entry in range(6):
        system.totals.add_total(1 + entry, own[3 + entry])


class ListedBlock(Neighbourhood):
    """The first of the `left` atoms in `members`. Spare lanes repeat the last, without neighbours."""

    kinds, tape_origin = 2, 0

    def __init__(
        self,
        code: Code,
        form: Form,
        arrangement: Arrangement,
        model: Frozen,
        system: System,
        group: Index,
        members: Integers,
        left: Index,
    ) -> None:
        self.code = code
        self.form = form
        self.arrangement = arrangement
        self.model = model
        self.system = system
        self.tables, self.parameters, self.species = model.tables, model.parameters, group
        self._left, self._members = left, members
        self.atoms = [members[(left - 1).at_most(lane)] for lane in range(code.width)]
        self.own_species = [system.species[atom] for atom in self.atoms]
        slots = system.capacity * arrangement.run_count
        self.values, self.geometry = system.room, system.room.at(model.value_count)
        self.neighbours, self.their_species = (self.geometry.at(slots * row).view(Integers) for row in (4, 5))
        self.pair_tape = self.geometry.at(slots * 6)
        self._ends = local(
            code, Integers, arrangement.run_count * code.width
        )  # of each lane's pairs in each run
        self._run_ends = local(code, Integers, arrangement.run_count)
        self.live = code.lanes([left.holds(">", lane) for lane in range(code.width)])

    def runs(self) -> Iterator[Run]:
        kind = PickedRun if self.arrangement.options else MixedRun if self.arrangement.is_mixed else Run
        far, count = self.arrangement.far, self.arrangement.run_count
        for begin, stop, densities in [(0, count, None)] if far is None else [(0, 1, None), (1, 2, far)]:
            for number in self.code.loop(begin, stop):
                first, end = number * self.system.capacity, self._run_ends[number]
                with self.code.unless_negative(end - first - 1):
                    yield kind(self, number - begin, (first, end), number, densities)

    def fill_slots(self) -> None:
        code, width, capacity = self.code, self.code.width, self.system.capacity
        for each in code.loop(0, width):
            self._take_neighbours(each)
        centre = self._positions(self.atoms)
        code.compute_now(*centre)
        for run in code.loop(0, self.arrangement.run_count):
            ends = self._ends.lanes(run)
            self._run_ends[run] = end = reduce(Index.at_least, ends)
            for lane, atom in enumerate(self.atoms):
                for slot in code.loop(ends[lane], end):
                    self.neighbours[slot * width + lane] = atom
            code.compute_now(limits := code.lanes(ends))
            for slot in code.loop(run * capacity, end):
                self._measure(slot, centre, code.lanes([slot] * width) < limits)

    def _take_neighbours(self, lane: Index) -> None:
        """Every listed one is written to the next slot, and only one inside the cutoff stays there."""
        code, system, run_count = self.code, self.system, self.arrangement.run_count
        ends, own = local(code, Addresses, run_count), self.neighbours.at(lane)
        for run in range(run_count):
            ends[run] = system.capacity * (run * code.width)
        atom = self._members[(self._left - 1).at_most(lane)]
        centre = [system.positions.number(atom * 3 + axis) for axis in range(3)]
        cutoff, listed = self.model.cutoff.number(0), system.neighbour_lists.follow(atom, Integers)
        reach, near = cutoff * cutoff, self.model.cutoff.number(1)
        for place in code.loop(0, system.neighbour_counts[atom] * self._left.holds(">", lane)):
            neighbour = listed[place] & system.neighbour_mask
            position = system.positions.at(neighbour * 3)
            x, y, z = (position.number(axis) - centre[axis] for axis in range(3))
            square, its_run = x * x + y * y + z * z, system.species[neighbour] if run_count > 1 else 0
            if self.arrangement.far is not None:
                its_run = (near * near).is_below(square)
            own[end := ends[its_run]] = neighbour
            ends[its_run] = end + square.is_below(reach) * code.width
        for run in range(run_count):
            self._ends[lane + run * code.width] = ends[run] // code.width

    def _positions(self, atoms: Sequence[Index]) -> list[Lanes]:
        return self.system.positions.rows([atom * 3 for atom in atoms], 3)

    def _measure(self, slot: Index, centre: Sequence[Real], is_pair: Real) -> None:
        """A spare lane has the centre as its neighbour, and gets the cutoff as its distance."""
        cutoff, closest = self.tables.cutoff[0], self.system.closest.view(Vectors)
        vector = [
            narrowed(end - start)
            for end, start in zip(self._positions(self.neighbours.lanes(slot)), centre, strict=True)
        ]
        distance = where(is_pair, sqrt(dot(vector, vector)), cutoff)
        inverse, geometry = 1.0 / distance, self.geometry.at(slot * 4)
        for axis in range(3):
            geometry[axis] = vector[axis] * inverse
        geometry[3] = distance
        closest[0] = where(distance < closest[0], distance, closest[0])
        for lane, neighbour in enumerate(self.neighbours.lanes(slot) if self.arrangement.options else ()):
            self.their_species[slot * self.code.width + lane] = self.system.species[neighbour]


class MixedRun(Run):
    """All of a block's neighbours."""

    block: ListedBlock

    def _pairs_of_species(self, slot: Index) -> list[Index]:
        block = self.block
        return [
            centre * block.tables.species_count + block.system.species[neighbour]
            for centre, neighbour in zip(block.own_species, block.neighbours.lanes(slot), strict=True)
        ]

    def constants(self, slot: Index) -> Any:
        tables = self.block.tables
        if not self.block.arrangement.has_own_constants:
            return tables.constants
        return LaneScalars(
            tables.constants, [tables.first_constant[pair] for pair in self._pairs_of_species(slot)]
        )

    def reach(self, slot: Index) -> Real:
        return self.block.tables.nearest.gather(self._pairs_of_species(slot))

    def load_coefficients(self) -> Callable[[Index], Sequence[Real]]:
        count = self.block.form.function_count * self.block.form.basis_size
        table = self.block.model.coefficients
        return lambda slot: table.rows([pair * count for pair in self._pairs_of_species(slot)], count)


class PickedRun(MixedRun):
    """The same with few species."""

    @property
    def _options(self) -> Vectors:
        return self.block.model.coefficients.view(Vectors).at(
            self.block.species * self.block.arrangement.options
        )

    def constants(self, slot: Index) -> Any:
        block, plain = self.block, super().constants(slot)
        if not block.arrangement.has_own_constants:
            return plain
        first = block.form.function_count * block.form.basis_size
        options = self._options.at(first), block.arrangement.options - first
        return Picked(plain, *options, block.their_species.choices(slot))

    def load_coefficients(self) -> Callable[[Index], Sequence[Real]]:
        def at(slot: Index) -> list[Lanes]:
            choices, form = self.block.their_species.choices(slot), self.block.form
            return [
                picked(each, choices) for each in self._options.take(form.function_count * form.basis_size)
            ]

        return at
