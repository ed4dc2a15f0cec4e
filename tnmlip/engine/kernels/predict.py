"""Energies, forces and virials: densities, the polynomial and its adjoints, then back to the pairs."""

from collections.abc import Callable, Sequence

from tnmlip.engine.codegen.code import Code, Simd
from tnmlip.engine.codegen.lanes import Lanes, Real, dot, gradient
from tnmlip.engine.codegen.memory import Bundle, Scalars, Vectors, accumulators
from tnmlip.engine.description import Form
from tnmlip.engine.functions import tanh, where
from tnmlip.engine.kernels.arguments import Outputs, Program, Tables
from tnmlip.engine.kernels.steps import VOIGT, Block, Neighbourhood, Pair
from tnmlip.engine.kernels.sums import run_sums

_FAR = 1e30
_FUNCTIONS_AT_ONCE = 6  # their values and slopes fill the registers


class Predicted(Bundle):
    """The kernel adds to these."""

    outputs: Outputs
    site_energies: Scalars


def trace_predict(form: Form, simd: Simd) -> Code:
    """kernel(Tables, Blocks, Tape, Predicted)."""
    code = Code(4, simd)
    predicted = Predicted(code.arguments[3])
    outputs = predicted.outputs
    for block in Block.each(code, form):
        accumulate_densities(block)
        load_weights(block.code, block.tables, block.program, block.parameters, block.values)
        energy = block.live * (run_polynomial(block) + block.parameters[block.program.offset])
        predicted.site_energies.scatter_add(block.atoms, energy)
        outputs.energies.scatter_add(block.frames, energy)
        totals = pull_back_to_pairs(block, outputs.forces)
        outputs.forces.add_to_rows([atom * 3 for atom in block.atoms], totals.take(3))
        outputs.virials.add_to_rows([frame * 6 for frame in block.frames], totals.at(3).take(6))
    return code


def accumulate_densities(block: Neighbourhood) -> None:
    """ρ_k = Σ_j f_μ(r) Y_a(u). Records f and f′."""
    tables = block.tables
    block.values.at(tables.densities).clear(tables.density_count)
    nearest = least_margin(block) if block.form.has_nearest else None
    for run in block.runs():
        coefficients = run.load_coefficients()
        for pair in run.pairs():  # two short loops overlap better in the CPU than one long one
            record_radial_functions(pair, coefficients(pair.slot), nearest)
        densities = block.values.at(tables.densities + run.first_density)
        for pair in run.pairs():
            functions = pair.recorded(Pair.VALUE)
            for k, radial, angular in pair.by_angular():
                densities[k] += functions[radial] * pair.angular[angular]


def record_radial_functions(pair: Pair, coefficients: Sequence[Real], nearest: Vectors | None) -> None:
    form, code = pair.form, pair.run.block.code
    fitted = [radial for radial in form.radials if radial < form.function_count]
    for first in range(0, len(fitted), _FUNCTIONS_AT_ONCE):
        sums = dict.fromkeys(fitted[first : first + _FUNCTIONS_AT_ONCE], (0.0, 0.0))
        for n, basis in enumerate(zip(pair.basis, pair.basis_slopes, strict=True)):
            for radial in (radial for radial in sums if n in form.supports[radial]):
                value, slope = sums[radial]
                coefficient = coefficients[radial * form.basis_size + n]
                sums[radial] = value + coefficient * basis[0], slope + coefficient * basis[1]
                code.compute_now(*sums[radial])
        for radial, (value, slope) in sums.items():
            pair.record_function(radial, value, slope)
    for radial in form.radials[len(fitted) :]:
        n = radial - form.function_count
        value, slope = pair.basis[n], pair.basis_slopes[n]
        if nearest is not None and n == form.basis_size - 1:
            value, slope = only_nearest(pair, nearest, value, slope)
        pair.record_function(radial, value, slope)


def margin(pair: Pair) -> Real:
    return where(pair.inside, pair.distance - pair.run.reach(pair.slot), _FAR)


def least_margin(block: Neighbourhood) -> Vectors:
    """For each atom, the least distance of a neighbour less its entry of `nearest`."""
    least = accumulators(block.code, 1)
    least[0] = _FAR
    for run in block.runs():
        for pair in run.pairs():
            least[0] = where(margin(pair) < least[0], margin(pair), least[0])
    return least


def only_nearest(pair: Pair, least: Vectors, *values: Real) -> list[Real]:
    """The values for the first neighbour that has the least margin, and zeros for all others."""
    is_nearest = margin(pair) <= least[0]
    chosen = [where(is_nearest, value, 0.0) for value in values]
    least[0] = where(is_nearest, -_FAR, least[0])
    return chosen


def load_weights(code: Code, tables: Tables, program: Program, parameters: Scalars, values: Vectors) -> None:
    values[0] = 1.0
    for weight in code.loop(0, program.weight_count):
        values[tables.weights + weight] = parameters[program.parameters[weight]]
    run_sums(code, program.constant, values, values, values)


def run_polynomial(block: Neighbourhood) -> Real:
    """The site energy without its offset. Leaves the adjoints among the block's values."""
    code, values, program = block.code, block.values, block.program
    if block.form.has_neurons:
        run_sums(code, program.inner, values, values, values)
        for neuron in code.loop(0, program.neuron_count):
            values[program.neurons[neuron * 2]] = tanh(values[program.neurons[neuron * 2 + 1]])
    run_sums(code, program.forward, values, values, values)
    energy = embed(block, program)
    run_sums(code, program.backward, values, values, values)
    return energy


def embed(block: Neighbourhood, program: Program) -> Real:
    """E(outputs). Its first derivatives seed the adjoints, and its second derivatives their tangents."""
    form, tables, values = block.form, block.tables, block.values
    outputs = values.at(tables.outputs).take(form.output_count)
    if form.embedding is None:
        values[tables.seeds] = 1.0
        return outputs[0]
    energy = form.embedding(outputs, program.embedding_constants)
    for row, slope in enumerate(gradient(energy, outputs)):
        values[tables.seeds + row] = slope
        for column, curvature in enumerate(gradient(slope, outputs)):
            values[tables.curvatures + row * len(outputs) + column] = curvature
    return energy


def pull_back_to_pairs(
    block: Neighbourhood, forces: Scalars, also: Callable[[Pair, list[Real]], None] | None = None
) -> Vectors:
    """Subtract g = dE/d(pair vector) from each neighbour's force. Records dE/df.

    Args:
        also: Is given each pair and its g.

    Returns:
        The centre's force Σ g, then the six entries of its virial −Σ g ⊗ vector.
    """
    totals = accumulators(block.code, 9)
    for run in block.runs():
        for pair in run.pairs():
            *across, along = _slopes(pair)
            across = [component * pair.inverse_distance for component in across]
            along -= dot(across, pair.unit)
            slope = [along * unit + component for unit, component in zip(pair.unit, across, strict=True)]

            forces.add_to_rows([neighbour * 3 for neighbour in pair.neighbours], [-each for each in slope])
            for axis in range(3):
                totals[axis] += slope[axis]
            for entry, (first, second) in enumerate(VOIGT):
                totals[3 + entry] -= slope[first] * pair.vector[second]
            if also:
                also(pair, slope)
    return totals


def _slopes(pair: Pair) -> list[Real]:
    """The site energy's gradient by the pair's unit vector, and then its derivative by the distance."""
    form, block, per_density = pair.form, pair.run.block, pair.run.density_adjoints
    values, slopes = pair.recorded(Pair.VALUE), pair.recorded(Pair.SLOPE)
    if block.kinds <= Pair.ADJOINT and (combine := getattr(form.angular, "combine", None)):

        def weights(angular: int) -> tuple[Real, Real]:
            value = slope = 0.0
            for k, radial, own in pair.by_angular():
                if own == angular:
                    adjoint = per_density[k]
                    value, slope = value + adjoint * values[radial], slope + adjoint * slopes[radial]
            return value, slope

        block.code.compute_as_written(*(results := combine(weights, *pair.unit)))
        return results

    along, by_angular = 0.0, dict.fromkeys((angular for _, angular in form.densities), 0.0)
    for radial in form.radials:  # each adjoint is read once, and serves both sums
        adjoint = 0.0
        for k, each, angular in pair.by_angular():
            if each == radial:
                adjoint += (share := per_density[k]) * pair.angular[angular]
                if isinstance(pair.angular[angular], Lanes):
                    by_angular[angular] += share * values[radial]
                block.code.compute_now(adjoint, by_angular[angular])
        pair.record(Pair.ADJOINT, radial, adjoint)
        block.code.compute_now(along := along + adjoint * slopes[radial])
    functions = [pair.angular[angular] for angular in by_angular]
    return [*gradient(dot(by_angular.values(), functions), pair.unit), along]
