"""Runs the kernels for one description."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from threading import local
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.data.neighbours import Pairs
from tnmlip.engine.codegen.code import Code, Simd
from tnmlip.engine.codegen.compiler import Kernel, native_width
from tnmlip.engine.codegen.memory import Packed, address_of, empty_vectors
from tnmlip.engine.description import Description
from tnmlip.engine.kernels.arguments import Outputs, TangentProgram, Tape
from tnmlip.engine.kernels.jacobian import JacobianWork, Parts, projection_terms, trace_jacobian
from tnmlip.engine.kernels.predict import Predicted, trace_predict
from tnmlip.engine.kernels.pull_back import PullBack, trace_pull_back
from tnmlip.engine.kernels.sums import sums_record
from tnmlip.engine.layout import Layout
from tnmlip.engine.results import Jacobian, Prediction
from tnmlip.engine.schedule import Mask, Schedule, Tangents
from tnmlip.engine.tables import tables_record


@cache
def compiled(trace: Callable[..., Code], *arguments: object) -> Kernel:
    """The kernel that `trace` writes for these arguments."""
    code = trace(*arguments)
    return Kernel(code.finish(), len(code.arguments))


class _TangentPrograms(NamedTuple):
    addresses: Indices
    size: int
    weight_count: int
    owners: list[Packed]


class Wanted:
    """The entries of θ to differentiate by. It remembers what follows from them, so that no call scans θ."""

    def __init__(self, mask: Mask) -> None:
        self.mask = np.append(mask, False)
        self.programs: dict[tuple[int, bool], _TangentPrograms] = {}
        self.columns: WeakKeyDictionary[Layout, tuple[Indices, bool]] = WeakKeyDictionary()


class Engine:
    """Evaluates a description and its derivatives. Calls are independent, so threads may share an engine.

    Args:
        parameter_count: The length of θ.
        simd: By default as many doubles as suit the CPU.
    """

    def __init__(self, description: Description, parameter_count: int, simd: Simd | None = None) -> None:
        description.validate(parameter_count)
        self.description, self.parameter_count = description, parameter_count
        self.simd = simd or Simd(native_width())
        self._form = description.form
        self._radial_count = len(self._form.radials)
        self.schedules = description.schedules
        self._value_count = max(schedule.size for schedule in self.schedules)
        self._coefficients = np.where(description.coefficients < 0, parameter_count, description.coefficients)
        self.named: dict[tuple[str, ...], Wanted] = {}
        self._everything, self._scratch = Wanted(np.ones(parameter_count, dtype=bool)), local()

    @cached_property
    def in_single(self) -> "Engine":
        """The same in single precision, for `Layout.in_single`."""
        return Engine(self.description, self.parameter_count, self.simd.in_single())

    def layout(self, types: Sequence[Indices], pairs: Sequence[Pairs]) -> Layout:
        """Arrange frames, given each one's species indices and neighbour list."""
        return Layout.of(types, pairs, self.description.species_count, self.description.cutoff, self.simd)

    def predict(self, parameters: Array, layout: Layout) -> Prediction:
        """Energies, forces and virials."""
        return self._predict(parameters, layout, keep_tape=False)[0]

    def linearize(
        self, parameters: Array, layout: Layout
    ) -> tuple[Prediction, Callable[[Prediction], Array]]:
        """The prediction, and a function that takes its cotangents to the gradient with respect to θ."""
        prediction, tape = self._predict(parameters, layout, keep_tape=True)

        def pull_back(cotangents: Prediction) -> Array:
            if [*map(np.shape, cotangents[:3])] != [own.shape for own in prediction[:3]]:
                raise ValueError("the cotangents must have the shapes of the prediction")
            programs, gradient = self._all_tangents, self._zeros(self.parameter_count + 1)
            work = PullBack.pack(
                self.simd.dtype,
                cotangents=Outputs.pack(self.simd.dtype, **cotangents._asdict()),
                gradient=gradient,
                programs=programs.addresses,
                tangents=empty_vectors(self.simd, programs.size),
                displacements=empty_vectors(self.simd, layout.longest_block, 3),
            )
            self._pull_back_kernel(self._tables, layout.blocks, tape, work)
            return gradient[:-1]

        return prediction, pull_back

    def jacobian(
        self, parameters: Array, layout: Layout, wanted: Mask | Wanted, *, virials: bool = True
    ) -> tuple[Prediction, Jacobian]:
        """The prediction, and its derivatives with respect to the `wanted` entries of θ that the frames touch."""
        return self._jacobian(parameters, layout, wanted, forces=True, virials=virials, by_site=False)

    def site_gradients(
        self, parameters: Array, layout: Layout, wanted: Mask | None = None
    ) -> tuple[Indices, Array]:
        """The wanted entries of θ that the frames touch, and each site energy's derivatives by them."""
        chosen = self._everything if wanted is None else wanted
        _, jacobian = self._jacobian(parameters, layout, chosen, forces=False, virials=False, by_site=True)
        return jacobian.columns, jacobian.energies

    def _predict(self, parameters: Array, layout: Layout, *, keep_tape: bool) -> tuple[Prediction, Packed]:
        if parameters.shape != (self.parameter_count,):
            raise ValueError(f"expected {self.parameter_count} parameters, not shape {parameters.shape}")
        blocks, slots = (layout.block_count, layout.slot_count) if keep_tape else (1, layout.longest_block)
        tape = Tape.pack(
            self.simd.dtype,
            parameters=_padded(parameters),
            values=empty_vectors(self.simd, blocks, self._value_count),
            value_count=self._value_count,
            pairs=empty_vectors(self.simd, slots, 3, self._radial_count),
            kept=keep_tape,
        )
        frames, atoms = layout.frame_count, layout.atom_count
        prediction = Prediction(
            self._zeros(frames), self._zeros(atoms, 3), self._zeros(frames, 6), self._zeros(atoms)
        )
        outputs = Outputs.pack(self.simd.dtype, **prediction._asdict())
        predicted = Predicted.pack(self.simd.dtype, outputs=outputs, site_energies=prediction.site_energies)
        self._predict_kernel(self._tables, layout.blocks, tape, predicted)
        return prediction, tape

    def _jacobian(
        self, parameters: Array, layout: Layout, wanted: Mask | Wanted, **rows: bool
    ) -> tuple[Prediction, Jacobian]:
        prediction, tape = self._predict(parameters, layout, keep_tape=True)
        wanted = wanted if isinstance(wanted, Wanted) else Wanted(wanted)
        form, (columns, has_radial) = self._form, self._columns(layout, wanted)
        run_width, parts = form.function_count * form.basis_size, Parts(radial=has_radial, **rows)
        programs = self._tangents(wanted, 3 * parts.forces, radial=parts.radial)
        if not hasattr(self._scratch, "column_of"):
            self._scratch.column_of = np.full(len(wanted.mask), -1, dtype=np.int32)
        column_of = self._scratch.column_of

        energies = self._zeros(layout.atom_count if parts.by_site else layout.frame_count, len(columns))
        forces = self._zeros(layout.atom_count * parts.forces, len(columns), 4)
        virials = self._zeros(layout.frame_count * parts.virials, len(columns), 6)
        runs = len(layout.centre_species)
        block_columns = programs.weight_count + runs * run_width
        work = JacobianWork.pack(
            self.simd.dtype,
            rows=Outputs.pack(self.simd.dtype, energies=energies, forces=forces, virials=virials),
            column_count=len(columns),
            column_of=column_of,
            programs=programs.addresses,
            projection=self._projections[0],
            projection_of_three=self._projections[1],
            tangents=empty_vectors(self.simd, programs.size + runs * run_width, 3),
            moments=empty_vectors(self.simd, runs * len(form.fitted_angulars) * form.basis_size + 1),
            centre=empty_vectors(self.simd, block_columns, 9),
            columns=np.empty(block_columns, dtype=np.int32),
        )
        try:
            column_of[columns] = np.arange(len(columns))
            compiled(trace_jacobian, form, self.simd, parts)(self._tables, layout.blocks, tape, work)
        finally:
            column_of[columns] = -1
        forces, virials = forces.swapaxes(1, 2)[:, :3], virials.swapaxes(1, 2)
        return prediction, Jacobian(columns.copy(), energies, forces, virials if parts.virials else None)

    def _zeros(self, *shape: int) -> Array:
        return np.zeros(shape, self.simd.dtype)

    def _columns(self, layout: Layout, wanted: Wanted) -> tuple[Indices, bool]:
        """The wanted entries that the frames touch, and whether any is a radial coefficient."""
        if layout not in wanted.columns:
            pairs = self._coefficients.reshape(self.description.species_count**2, -1)[layout.species_pairs]
            weights = [self.schedules[species].parameters for species in layout.centre_species]
            offsets = self.description.offsets[layout.centre_species]
            touched = np.unique(np.concatenate([pairs.ravel(), offsets, *weights]))
            wanted.columns[layout] = touched[wanted.mask[touched]], bool(wanted.mask[pairs].any())
        return wanted.columns[layout]

    @cached_property
    def _tables(self) -> Packed:
        return tables_record(self.description, self.schedules, self.parameter_count, self.simd).pack(
            self.simd.dtype
        )

    @cached_property
    def _predict_kernel(self) -> Kernel:
        return compiled(trace_predict, self._form, self.simd)

    @cached_property
    def _pull_back_kernel(self) -> Kernel:
        return compiled(trace_pull_back, self._form, self.simd)

    @cached_property
    def _projections(self) -> list[Packed]:
        return [
            sums_record(projection_terms(self._form), self.simd, directions).pack(self.simd.dtype)
            for directions in (1, 3)
        ]

    @cached_property
    def _all_tangents(self) -> _TangentPrograms:
        return self._tangents(self._everything, 1, radial=True)

    def _tangents(self, wanted: Wanted, directions: int, *, radial: bool) -> _TangentPrograms:
        """With no directions they only name the weights."""
        if (known := wanted.programs.get((directions, radial))) is not None:
            return known
        tables, packed = dict[object, tuple[Tangents, Packed]](), dict[Schedule, Packed]()
        for schedule in set(self.schedules):
            chosen = wanted.mask[schedule.parameters]
            if (key := (id(schedule.forward), chosen.tobytes())) not in tables:
                table = schedule.tangents(chosen, radial=radial)
                tables[key] = table, sums_record(table.terms, self.simd, directions).pack(self.simd.dtype)
            (_, results, adjoints), sums = tables[key]
            packed[schedule] = TangentProgram.pack(
                self.simd.dtype,
                sums=sums,
                results=results,
                weight_count=len(adjoints),
                parameters=schedule.parameters[chosen],
                adjoints=adjoints,
            )
        programs = _TangentPrograms(
            addresses=np.array([packed[schedule].address for schedule in self.schedules]),
            size=max(table.results + len(table.adjoints) for table, _ in tables.values()),
            weight_count=max(len(table.adjoints) for table, _ in tables.values()),
            owners=list(packed.values()),
        )
        return wanted.programs.setdefault((directions, radial), programs)


def _padded(parameters: Array) -> Array:
    """θ and then a zero, without a copy if θ is the start of such an array."""
    whole = parameters.base
    is_longer = isinstance(whole, np.ndarray) and whole.shape == (len(parameters) + 1,) and whole[-1] == 0
    if (
        is_longer
        and whole is not None
        and whole.strides == parameters.strides
        and address_of(whole) == address_of(parameters)
    ):
        return whole
    return np.append(parameters, 0.0)
