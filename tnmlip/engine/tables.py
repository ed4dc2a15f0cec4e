"""A description's structure, as the records that the kernels read."""

from collections.abc import Sequence

import numpy as np

from tnmlip.engine.codegen.code import Simd
from tnmlip.engine.codegen.records import Record
from tnmlip.engine.description import Description
from tnmlip.engine.kernels.arguments import Program, Tables
from tnmlip.engine.kernels.sums import sums_record
from tnmlip.engine.schedule import Schedule


def tables_record(
    description: Description,
    schedules: Sequence[Schedule],
    parameter_count: int,
    simd: Simd,
    *,
    forces_only: bool = False,
    eager: bool = False,
) -> Record:
    """`Tables`, given each species' schedule.

    Args:
        forces_only: Leave out the adjoints of the weights.
        eager: As for `sums_record`.
    """
    basis, embedding = description.basis, description.embedding
    sums = {
        key: {
            "constant": sums_record(each.constant, simd),
            "inner": sums_record(each.inner, simd, eager=eager),
            "forward": sums_record(each.forward, simd, eager=eager),
            "backward": sums_record(
                each.backward_to_densities if forces_only else each.backward, simd, eager=eager
            ),
        }
        for key, each in {id(each.forward): each for each in schedules}.items()
    }
    programs = [
        Record(
            Program,
            **sums[id(schedule.forward)],
            neuron_count=len(schedule.neurons.target),
            neurons=np.c_[schedule.neurons.target, schedule.neurons.right],
            weight_count=len(schedule.parameters),
            parameters=schedule.parameters,
            embedding_constants=embedding.constants[species] if embedding else [],
            offset=description.offsets[species],
        )
        for species, schedule in enumerate(schedules)
    ]
    rows = np.zeros(description.species_count**2, dtype=int) if basis.rows is None else basis.rows
    return Record(
        Tables,
        species_count=description.species_count,
        cutoff=[description.cutoff],
        coefficients=np.where(description.coefficients < 0, parameter_count, description.coefficients),
        constants=basis.constants,
        first_constant=rows * basis.constants.shape[1],
        nearest=[] if description.nearest is None else description.nearest,
        density_stride=len(description.densities) * description.by_neighbour,
        density_count=description.density_count,
        programs=programs,
        **schedules[0].slots._asdict(),
    )
