"""The Jacobian of energies, forces and virials with respect to θ, for the normal equations.

d²E_i / dθ d(pair vector) is the pull-back's tangent pass with one slot displaced along x, y and z at once.
That takes three sweeps a neighbour however many parameters there are. A sweep reaches the radial coefficients
through the moments A[a, n] = Σ_j Y_a Q_n, since ρ_k = Σ_n c[μ, n] A[a, n].

A block's *columns* are its wanted weights, then the radial coefficients of each of its runs.
"""

from typing import NamedTuple

import numpy as np

from tnmlip.engine.codegen.code import Code, Index, Simd
from tnmlip.engine.codegen.memory import Addresses, Bundle, Integers, Scalars, Vectors
from tnmlip.engine.description import Form
from tnmlip.engine.kernels.arguments import Outputs, TangentProgram
from tnmlip.engine.kernels.steps import VOIGT, Block, Pair, Run
from tnmlip.engine.kernels.sums import Sums, run_sums
from tnmlip.engine.schedule import Terms


class Parts(NamedTuple):
    """Which parts of the Jacobian a kernel computes."""

    radial: bool
    forces: bool
    virials: bool
    by_site: bool
    """An energy row for each atom instead of each frame."""


class JacobianWork(Bundle):
    """The rows to add to, and room to work."""

    rows: Outputs  # (frames, columns), (atoms, columns, 4) and (frames, columns, 6)
    column_count: Index
    column_of: Integers  # like θ with its trailing zero; −1 where not wanted
    programs: Addresses  # (species,) of TangentProgram
    projection: Sums
    projection_of_three: Sums
    tangents: Vectors  # (slots and columns, 3, width)
    moments: Vectors  # (runs, fitted angulars, basis, width)
    centre: Vectors  # (columns, 9, width): the centre's own force and virial rows
    columns: Integers


def projection_terms(form: Form) -> Terms:
    """result[μ, n] = Σ_k A[a, n] · per_density[k], over the densities k = (μ, a)."""
    size, place = form.basis_size, {angular: row for row, angular in enumerate(form.fitted_angulars)}
    tables = [
        Terms.of(0, radial * size + n, place[angular] * size + n, k, 1.0)
        for k, (radial, angular) in enumerate(form.densities)
        if radial < form.function_count
        for n in [np.array(form.supports[radial], dtype=int)]
    ]
    terms = Terms.join(Terms.of(0, [], 0, 0, 0.0), *tables)
    return terms.completed(np.arange(form.function_count * size), 0)


def trace_jacobian(form: Form, simd: Simd, parts: Parts) -> Code:
    """kernel(Tables, Blocks, Tape, JacobianWork)."""
    code = Code(4, simd)
    work = JacobianWork(code.arguments[3])
    for block in Block.each(code, form):
        rows = BlockJacobian(block, work, parts)
        if parts.radial:
            rows.accumulate_moments()
        rows.add_energy_rows()
        if parts.forces:
            rows.add_force_and_virial_rows()
    return code


class BlockJacobian:
    """The rows that one block contributes."""

    def __init__(self, block: Block, work: JacobianWork, parts: Parts) -> None:
        self.block, self.code, self.form, self.work, self.parts = block, block.code, block.form, work, parts
        self.program = program = TangentProgram(work.programs[block.species])
        self.run_width = self.form.function_count * self.form.basis_size if parts.radial else 0
        self.column_count = program.weight_count + (block.end_run - block.first_run) * self.run_width
        self.centre_rows = 9 if parts.virials else 3
        for weight in self.code.loop(0, program.weight_count):
            work.columns[weight] = work.column_of[program.parameters[weight]]
        for run in block.runs():
            for entry in self.code.loop(0, self.run_width):
                work.columns[self._first_column(run) + entry] = work.column_of[run.parameters[entry]]

    def _first_column(self, run: Run) -> Index:
        return self.program.weight_count + run.position * self.run_width

    def _moments(self, run: Run) -> Vectors:
        return self.work.moments.at(run.position * (len(self.form.fitted_angulars) * self.form.basis_size))

    def _scatter(self, rows: Scalars, owners: list[Index], count: int, source: Vectors, stride: int) -> None:
        """rows[owner, column, e] += source[column, e] for e < count, over the wanted columns.

        A force has a fourth entry, which is not used, so that one instruction adds to all of it.
        """
        entries = [0, 1, 2, 2] if count == 3 else range(count)
        starts = [owner * len(entries) * self.work.column_count for owner in owners]
        for local in self.code.loop(0, self.column_count):
            column = self.work.columns[local]
            with self.code.unless_negative(column):
                values = source.at(local * stride).take(count)
                rows.at(column * len(entries)).add_to_rows(starts, [values[entry] for entry in entries])

    def accumulate_moments(self) -> None:
        """A[a, n] = Σ_j Y_a Q_n, for each run."""
        angulars, size = self.form.fitted_angulars, self.form.basis_size
        for run in self.block.runs():
            moments = self._moments(run)
            for entry in self.code.loop(0, len(angulars) * size):
                moments[entry] = 0.0
            for pair in run.pairs():
                basis = [pair.masked(value) for value in pair.basis]
                for row, angular in enumerate(angulars):
                    for n in range(size):
                        moments[row * size + n] += pair.angular[angular] * basis[n]

    def add_energy_rows(self) -> None:
        """dE/dθ: the weights' adjoints, and the densities' adjoints projected on the moments."""
        block, code, results = self.block, self.code, self.work.centre
        for weight in code.loop(0, self.program.weight_count):
            results[weight] = block.live * block.values[self.program.adjoints[weight]]
        if self.parts.radial:
            for run in block.runs():
                target = results.at(self._first_column(run))
                run_sums(code, self.work.projection, self._moments(run), run.density_adjoints, target)
        rows, owners = self.work.rows.energies, block.atoms if self.parts.by_site else block.frames
        self._scatter(rows, owners, 1, results, 1)
        column = self.work.column_of[block.program.offset]
        with code.unless_negative(column):
            rows.at(column).scatter_add([owner * self.work.column_count for owner in owners], block.live)

    def add_force_and_virial_rows(self) -> None:
        """Each pair gives −dg/dθ to its neighbour, dg/dθ to the centre and −dg/dθ ⊗ vector to the virial."""
        block, work, rows = self.block, self.work, self.work.rows
        results = work.tangents.at(self.program.results * 3)
        work.centre.clear(self.column_count * self.centre_rows)
        for run in block.runs():
            work.tangents.clear(block.tables.density_count * 3)
            for pair in run.pairs():
                self._differentiate_pair(pair, results)
                self._scatter(rows.forces, pair.neighbours, 3, results, 3)
                self._add_to_centre(pair, results)
        self._scatter(rows.forces, block.atoms, 3, work.centre, self.centre_rows)
        if self.parts.virials:
            self._scatter(rows.virials, block.frames, 6, work.centre.at(3), self.centre_rows)

    def _differentiate_pair(self, pair: Pair, results: Vectors) -> None:
        """results[column, axis] = −dg_axis/dθ: the tangent of dE/dθ as the neighbour moves back along an axis."""
        block, code, form, tangents = self.block, self.code, self.form, self.work.tangents
        moves = [pair.displaced([-float(axis == other) for other in range(3)]) for axis in range(3)]
        seeds = tangents.at(pair.run.first_density * 3)
        for axis, move in enumerate(moves):
            for k, turned, stretched in pair.density_tangents(*move):
                seeds[3 * k + axis] = turned + stretched
        run_sums(code, self.program.sums, block.values, tangents, tangents, 3)
        if not self.parts.radial:
            return

        # Through the change of the adjoints, which every run's coefficients feel ...
        for run in block.runs():
            adjoints = tangents.at((block.tables.density_count + run.first_density) * 3)
            target = results.at(self._first_column(run) * 3)
            run_sums(code, self.work.projection_of_three, self._moments(run), adjoints, target, 3)
        # ... and through this pair's own Q_n Y_a.
        own = results.at(self._first_column(pair.run) * 3)
        for radial, adjoint in pair.recorded(Pair.ADJOINT).items():
            for axis, (stretch, turned) in enumerate(moves if radial < form.function_count else ()):
                of_value = pair.masked(pair.contract(pair.run.density_adjoints, turned, radial))
                of_slope = pair.masked(stretch * adjoint)
                for n in form.supports[radial]:
                    value, slope = pair.basis[n], pair.basis_slopes[n]
                    index = (radial * form.basis_size + n) * 3 + axis
                    own[index] = own[index] + of_value * value + of_slope * slope

    def _add_to_centre(self, pair: Pair, results: Vectors) -> None:
        self.code.compute_now(*pair.vector)
        for local in self.code.loop(0, self.column_count):
            change, totals = results.at(local * 3).take(3), self.work.centre.at(local * self.centre_rows)
            for axis in range(3):
                totals[axis] -= change[axis]
            for entry, (first, second) in enumerate(VOIGT if self.parts.virials else ()):
                totals[3 + entry] += change[first] * pair.vector[second]
