"""A model whose parameters no longer change, as the kernel for simulations takes it."""

import platform
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.engine.codegen.code import Simd
from tnmlip.engine.codegen.memory import Addresses, Bundle
from tnmlip.engine.codegen.records import Record, renamed
from tnmlip.engine.description import Description
from tnmlip.engine.engine import Engine
from tnmlip.engine.kernels.forces import Arrangement, Frozen, room_rows, trace_forces
from tnmlip.engine.kernels.grades import TILE, Grading, trace_grades
from tnmlip.engine.tables import tables_record

GradeMatrices = Callable[[Indices], tuple[Array, Array]]
"""`ActiveSet.matrices`."""
_PICKED_CONSTANTS = 32  # a formula has fewer, and a spline's are looked up


class Models(Bundle):
    """What `model.c` knows as `tnmlip_tables`."""

    each: Addresses  # of a `Frozen`: the model, and then its committee


class FrozenModel:
    """An engine and its parameters, for such vectors."""

    def __init__(self, engine: Engine, parameters: Array, simd: Simd) -> None:
        description, count = engine.description, engine.description.species_count
        self.engine, self.parameters, self.simd = engine, np.append(parameters, 0.0), simd
        self.form, self.value_count = description.form, max(each.size for each in engine.schedules)
        self._near, far = description.far or (description.cutoff, None)
        self.arrangement = Arrangement(
            run_count=count if description.by_neighbour else 1 if far is None else 2,
            is_mixed=count > 1 and not description.by_neighbour,
            has_own_constants=description.basis.rows is not None,
            far=None if description.by_neighbour else far,
        )
        can_pick = len(set(_groups(description))) == count <= simd.width and platform.machine() == "x86_64"
        if self.arrangement.is_mixed and can_pick:
            self.arrangement = self.arrangement._replace(options=self._options(self.parameters).shape[1])
        self.room_rows = room_rows(self.form, self.arrangement)

    def record(self, *, eager: bool) -> Record:
        """`Frozen`. `eager` is as for `sums_record`."""
        engine, description = self.engine, self.engine.description
        structure = description, engine.schedules, engine.parameter_count, self.simd
        return Record(
            Frozen,
            tables=tables_record(*structure, forces_only=True, eager=eager),
            cutoff=[description.cutoff, self._near],
            groups=_groups(description),
            value_count=self.value_count,
            **self._values(self.parameters),
        )

    def varied(self, record: Record, others: Iterable[Array]) -> list[Record]:
        """That record with each of these other parameters. They share its tables."""
        return [Record(Frozen, **record.fields | self._values(np.append(each, 0.0))) for each in others]

    def _values(self, parameters: Array) -> dict[str, Array]:
        description, arrangement = self.engine.description, self.arrangement
        table = self._options(parameters) if arrangement.options else parameters[description.coefficients]
        return {
            "parameters": parameters,
            "coefficients": table if arrangement.is_mixed else np.empty(0),
            "offsets": parameters[description.offsets],
        }

    def _options(self, parameters: Array) -> Array:
        """Shape (species, options, width)."""
        description, basis = self.engine.description, self.engine.description.basis
        count = description.species_count
        table = parameters[description.coefficients].reshape(count, count, -1)
        if basis.rows is not None:
            table = np.dstack([table, basis.constants[basis.rows, :_PICKED_CONSTANTS]])
        return np.pad(table.swapaxes(1, 2), [(0, 0), (0, 0), (0, self.simd.width - count)])

    def modules(self, kernel: str, models: str, others: Iterable[Array] = ()) -> Iterator[str]:
        """LLVM modules that define those two symbols: the kernel, and the `Models` that are its first argument."""
        yield renamed(trace_forces(self.form, self.simd, self.arrangement).finish(), kernel)
        own = self.record(eager=True)
        yield from Record(Models, each=[own, *self.varied(own, others)]).modules(models, self.simd.dtype)


class FrozenGrades:
    """The same model with an active set, as the kernel for grades takes it."""

    def __init__(self, model: FrozenModel, matrices: GradeMatrices) -> None:
        self._model, self._matrices, description = model, matrices, model.engine.description
        count, zero = description.species_count, model.engine.parameter_count
        self._rows = [
            np.r_[offset, schedule.parameters, np.where(coefficients < 0, zero, coefficients).ravel()]
            for offset, schedule, coefficients in zip(
                description.offsets, model.engine.schedules, description.coefficients, strict=True
            )
        ]
        self._arrangement = model.arrangement._replace(run_count=count, is_mixed=False, far=None, options=0)
        self.value_count = model.value_count + max(map(len, self._rows))
        self.room_rows = room_rows(model.form, self._arrangement)

    def modules(self, kernel: str, tables: str) -> Iterator[str]:
        """LLVM modules that define those two symbols: the kernel, and its first argument."""
        model, engine, tiled = self._model, self._model.engine, []
        for rows in self._rows:
            wanted, places = np.unique(rows, return_inverse=True)
            has_zero = int(wanted[-1] == engine.parameter_count)
            parts = self._matrices(wanted[: len(wanted) - has_zero])
            inside, outside = (np.pad(part, [(0, has_zero), (0, -part.shape[1] % TILE)]) for part in parts)
            tiled.append(np.hstack([inside, outside])[places].reshape(len(rows), -1, TILE).swapaxes(0, 1))
        frozen = Record(
            Frozen,
            tables=tables_record(engine.description, engine.schedules, engine.parameter_count, model.simd),
            cutoff=[engine.description.cutoff] * 2,
            parameters=model.parameters,
            coefficients=[],
            offsets=[],
            groups=np.arange(len(tiled)),
            value_count=self.value_count,
        )
        sizes = [each.size for each in tiled]
        yield renamed(trace_grades(model.form, model.simd, self._arrangement).finish(), kernel)
        yield from Record(
            Grading,
            model=frozen,
            first_row=model.value_count,
            matrices=np.concatenate(tiled, axis=None),
            starts=np.cumsum(sizes) - sizes,
            inside_tiles=inside.shape[1] // TILE,
            tiles=len(tiled[0]),
        ).modules(tables, model.simd.dtype)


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
