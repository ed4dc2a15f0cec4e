"""Extrapolation grades straight from a simulation's neighbour lists.

An atom's *row* is its site energy's gradient by the parameters that it touches: its offset, its weights, and the radial
coefficients for each species of neighbour. Its grade follows from that row times a matrix.
"""

from tnmlip.engine.codegen.code import Code, Index, Simd
from tnmlip.engine.codegen.lanes import Real
from tnmlip.engine.codegen.memory import Addresses, Bundle, Scalars, Vectors, accumulators
from tnmlip.engine.description import Form
from tnmlip.engine.functions import sqrt, where
from tnmlip.engine.kernels.forces import Arrangement, Frozen, ListedBlock, System, listed_blocks
from tnmlip.engine.kernels.predict import accumulate_densities, run_polynomial

TILE = 8
"""Columns of the matrix whose sums are in registers at once."""


class Grading(Bundle):
    """The grade is the largest magnitude in the first tiles, or the length of the rest if that is more."""

    model: Frozen
    first_row: Index  # among a block's values
    matrices: Scalars  # for each species, (tiles, rows, TILE)
    starts: Addresses  # (species,)
    inside_tiles: Index
    tiles: Index


def trace_grades(form: Form, simd: Simd, arrangement: Arrangement) -> Code:
    """kernel(Grading, System). It adds the grades to the system's site energies. Each species has its own run."""
    code = Code(2, simd)
    grading, system = Grading(code.arguments[0]), System(code.arguments[1])
    for block in listed_blocks(code, form, arrangement, grading.model, system):
        block.fill_slots()
        accumulate_densities(block)
        run_polynomial(block)
        row = block.values.at(grading.first_row)
        _fill_row(block, row)
        system.site_energies.scatter_add(block.atoms, block.live * _grade(block, row, grading))
    return code


def _fill_row(block: ListedBlock, row: Vectors) -> None:
    form, count = block.form, block.program.weight_count
    row[0] = 1.0
    for weight in block.code.loop(0, count):
        row[weight + 1] = block.values[block.tables.weights + count + weight]
    for run in block.runs():
        own = row.at(count + 1 + run.position * (form.function_count * form.basis_size))
        own.clear(form.function_count * form.basis_size)
        for pair in run.pairs():
            basis = [pair.masked(value) for value in pair.basis]
            for radial in (radial for radial in form.radials if radial < form.function_count):
                adjoint = pair.contract(run.density_adjoints, pair.angular, radial)
                for n, value in enumerate(basis):
                    own[radial * form.basis_size + n] += adjoint * value


def _grade(block: ListedBlock, row: Vectors, grading: Grading) -> Real:
    code, run_width = block.code, block.form.function_count * block.form.basis_size
    first_run = block.program.weight_count + 1
    length, squares = first_run + block.arrangement.run_count * run_width, accumulators(code, 2)

    def products(tile: Index) -> list[Real]:
        matrix = grading.matrices.at(grading.starts[block.species] + tile * length * TILE)
        sums = accumulators(code, TILE)

        def add(first: Index | int, end: Index) -> None:
            for entry in code.loop(first, end):
                value, factors = row[entry], matrix.at(entry * TILE)
                for column in range(TILE):
                    sums[column] += value * factors[column]

        add(0, first_run)
        for run in block.runs():  # only those that the block has
            add(first_run + run.position * run_width, first_run + (run.position + 1) * run_width)
        return [each * each for each in sums.take(TILE)]

    for tile in code.loop(0, grading.inside_tiles):
        for square in products(tile):
            squares[0] = where(square > squares[0], square, squares[0])
    for tile in code.loop(grading.inside_tiles, grading.tiles):
        for square in products(tile):
            squares[1] += square
    return sqrt(where(squares[0] > squares[1], squares[0], squares[1]))
