"""Recomputes a layout's pair vectors from new positions, so that its neighbour list can be reused."""

from tnmlip.engine.codegen.code import Code
from tnmlip.engine.codegen.lanes import dot
from tnmlip.engine.codegen.memory import Bundle, Scalars, Vectors
from tnmlip.engine.functions import sqrt, where
from tnmlip.engine.layout import Blocks


class Motion(Bundle):
    """Where the atoms are now."""

    positions: Scalars  # (atoms, 3)
    cell: Scalars  # (3, 3)
    cutoff: Scalars
    images: (
        Vectors  # (slots, 4, width): the shift in lattice vectors, then 1 for a pair or 0 for a spare lane
    )


def trace_move(width: int) -> Code:
    """kernel(Blocks, Motion)."""
    code = Code(2, width)
    blocks, motion = Blocks(code.arguments[0]), Motion(code.arguments[1])
    axes = [motion.positions.at(axis) for axis in range(3)]
    for block in code.loop(blocks.begin, blocks.end):
        centre = [axis.gather([atom * 3 for atom in blocks.atoms.lanes(block)]) for axis in axes]
        code.compute_now(*centre)
        first_slot, end_slot = (blocks.first_slot[blocks.first_run[block + step]] for step in (0, 1))
        for slot in code.loop(first_slot, end_slot):
            *shift, is_pair = motion.images.at(slot * 4).take(4)
            rows = [neighbour * 3 for neighbour in blocks.neighbours.lanes(slot)]
            vector = [
                axes[axis].gather(rows)
                - centre[axis]
                + dot(shift, [motion.cell[3 * k + axis] for k in range(3)])
                for axis in range(3)
            ]
            distance = where(is_pair > 0.0, sqrt(dot(vector, vector)), motion.cutoff[0])
            distance = where(distance < motion.cutoff[0], distance, motion.cutoff[0])
            inverse, geometry = 1.0 / distance, blocks.geometry.at(slot * 4)
            for axis in range(3):
                geometry[axis] = vector[axis] * inverse
            geometry[3] = distance
    return code
