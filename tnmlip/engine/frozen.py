"""A model whose parameters no longer change, as the kernel for simulations takes it."""

from collections.abc import Iterator

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.engine.codegen.records import Record, renamed
from tnmlip.engine.description import Description
from tnmlip.engine.engine import Engine
from tnmlip.engine.kernels.forces import Arrangement, Frozen, room_rows, trace_forces
from tnmlip.engine.tables import tables_record


class FrozenModel:
    """An engine and its parameters, for vectors of `width` lanes."""

    def __init__(self, engine: Engine, parameters: Array, width: int) -> None:
        description, count = engine.description, engine.description.species_count
        self._engine, self._parameters, self.width = engine, np.append(parameters, 0.0), width
        self.form, self.value_count = description.form, max(each.size for each in engine.schedules)
        self.arrangement = Arrangement(
            run_count=count if description.by_neighbour else 1,
            is_mixed=count > 1 and not description.by_neighbour,
            has_own_constants=description.basis.rows is not None,
        )
        self.room_rows = room_rows(self.form, self.arrangement)

    def record(self, *, eager: bool) -> Record:
        """`Frozen`. `eager` is as for `sums_record`."""
        engine, description, parameters = self._engine, self._engine.description, self._parameters
        structure = description, engine.schedules, engine.parameter_count, self.width
        return Record(
            Frozen,
            tables=tables_record(*structure, forces_only=True, eager=eager),
            parameters=parameters,
            coefficients=parameters[description.coefficients] if self.arrangement.is_mixed else [],
            offsets=parameters[description.offsets],
            groups=_groups(description),
            value_count=self.value_count,
        )

    def modules(self, kernel: str, model: str) -> Iterator[str]:
        """LLVM modules that define those two symbols: the kernel, and its first argument."""
        yield renamed(trace_forces(self.form, self.width, self.arrangement).finish(), kernel)
        yield from self.record(eager=True).modules(model)


def _groups(description: Description) -> Indices:
    """For each species, the first that it can share a block with."""
    if description.by_neighbour:
        return np.arange(description.species_count)
    embedding = description.embedding
    keys = [
        (polynomial, embedding and embedding.constants[species].tobytes())
        for species, polynomial in enumerate(description.polynomials)
    ]
    return np.array([keys.index(key) for key in keys])
