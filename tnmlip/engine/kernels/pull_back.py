"""dL/dθ from the cotangents of energies, forces and virials, without a Jacobian.

Forces and virials are linear in g = dE_i/d(pair vector), so their cotangents F̄ and W̄ amount to one
displacement δ = F̄_i − F̄_j − W̄·vector of each pair. The result is d/dθ of Σ_i (Ē E_i + Ė_i), with Ė_i the
tangent of the site energy under δ: forward mode over the reverse pass that gave the forces.
"""

from tnmlip.engine.codegen.code import Code, Simd
from tnmlip.engine.codegen.lanes import Real
from tnmlip.engine.codegen.memory import Addresses, Bundle, Scalars, Vectors, local
from tnmlip.engine.description import Form
from tnmlip.engine.kernels.arguments import Outputs, TangentProgram
from tnmlip.engine.kernels.steps import VOIGT, Block, Pair
from tnmlip.engine.kernels.sums import run_sums


class PullBack(Bundle):
    """The cotangents, the gradient to add to, and room to work."""

    cotangents: Outputs
    gradient: Scalars  # like θ with its trailing zero
    programs: Addresses  # (species,) of TangentProgram
    tangents: Vectors
    displacements: Vectors  # (longest block, 3, width)


def trace_pull_back(form: Form, simd: Simd) -> Code:
    """kernel(Tables, Blocks, Tape, PullBack)."""
    code = Code(4, simd)
    work = PullBack(code.arguments[3])
    for block in Block.each(code, form):
        program = TangentProgram(work.programs[block.species])
        displace_densities(block, work)
        run_sums(code, program.sums, block.values, work.tangents, work.tangents)

        energy = block.live * work.cotangents.energies.gather(block.frames)
        work.gradient.add_total(block.program.offset, energy)
        for weight in code.loop(0, program.weight_count):
            total = work.tangents[program.results + weight] + energy * block.values[program.adjoints[weight]]
            work.gradient.add_total(program.parameters[weight], total)
        pull_back_to_coefficients(block, work, energy)
    return code


def _displacement(block: Block, work: PullBack, pair: Pair) -> Vectors:
    return work.displacements.at((pair.slot - block.blocks.first_slot[block.first_run]) * 3)


def displace_densities(block: Block, work: PullBack) -> None:
    """ρ̇_k under δ. Records δ."""
    forces, virials = work.cotangents.forces, work.cotangents.virials
    centre = [forces.at(axis).gather([atom * 3 for atom in block.atoms]) for axis in range(3)]
    strain = [virials.at(entry).gather([frame * 6 for frame in block.frames]) for entry in range(6)]
    block.code.compute_now(*centre, *strain)
    work.tangents.clear(block.tables.density_count)
    for run in block.runs():
        tangents = work.tangents.at(run.first_density)
        for pair in run.pairs():
            rows = [neighbour * 3 for neighbour in pair.neighbours]
            displacement = [centre[axis] - forces.at(axis).gather(rows) for axis in range(3)]
            for entry, (first, second) in enumerate(VOIGT):
                displacement[first] -= strain[entry] * pair.vector[second]
            record = _displacement(block, work, pair)
            for axis in range(3):
                record[axis] = displacement[axis]
            for k, turned, stretched in pair.density_tangents(*pair.displaced(displacement)):
                tangents[k] = tangents[k] + turned + stretched


def pull_back_to_coefficients(block: Block, work: PullBack, energy: Real) -> None:
    """dL/dc[μ, n] = Σ_j Q_n Σ_a (ρ̄̇ Y + ρ̄ Ẏ) + (Ē Q_n + ṙ Q′_n) dE/df."""
    code, form = block.code, block.form
    count = form.function_count * form.basis_size
    totals = local(code, Vectors, count)
    for run in block.runs():
        for entry in code.loop(0, count):
            totals[entry] = 0.0
        adjoint_tangents = work.tangents.at(block.tables.density_count + run.first_density)
        for pair in run.pairs():
            stretch, turned = pair.displaced(_displacement(block, work, pair).take(3))
            shares = {}
            for radial, adjoint in pair.recorded(Pair.ADJOINT).items():
                if radial < form.function_count:
                    of_value = (
                        pair.contract(adjoint_tangents, pair.angular, radial)
                        + pair.contract(run.density_adjoints, turned, radial)
                        + energy * adjoint
                    )
                    shares[radial] = pair.masked(of_value), pair.masked(stretch * adjoint)
                    code.compute_now(*shares[radial])
            for n, (value, slope) in enumerate(zip(pair.basis, pair.basis_slopes, strict=True)):
                for radial in (radial for radial in shares if n in form.supports[radial]):
                    index, (of_value, of_slope) = radial * form.basis_size + n, shares[radial]
                    totals[index] = totals[index] + of_value * value + of_slope * slope
        for entry in code.loop(0, count):
            work.gradient.add_total(run.parameters[entry], totals[entry])
