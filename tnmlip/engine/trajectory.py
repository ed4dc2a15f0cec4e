"""Predictions along a trajectory, with one neighbour list for many steps."""

from collections.abc import Callable, Iterable

import numpy as np

from tnmlip import limits
from tnmlip.arrays import Array, Indices
from tnmlip.data import Frame, neighbour_list
from tnmlip.data.neighbours import Pairs
from tnmlip.engine.codegen.memory import Packed, empty_vectors
from tnmlip.engine.codegen.records import Record
from tnmlip.engine.engine import Engine, compiled
from tnmlip.engine.frozen import FrozenModel
from tnmlip.engine.kernels.forces import System, trace_forces
from tnmlip.engine.listing import Listing
from tnmlip.engine.results import Prediction
from tnmlip.threads import map_quickly

_ATOMS_FOR_A_THREAD = 512
_LONG_RUN = 200_000  # atoms times steps, after which it pays to compile even long tables


class Follower:
    """Lists the neighbours within cutoff + skin, and lists them anew only when a pair may have been missed.

    Args:
        types_of: A frame's species indices.
        check: Called with the frame, its types and its pairs, at every step with a pair below `checked_distance`.
    """

    _others: list[Packed]

    def __init__(
        self,
        engine: Engine,
        parameters: Array,
        types_of: Callable[[Frame], Indices],
        check: Callable[[Frame, Indices, Pairs], None],
        checked_distance: float,
        skin: float,
        threads: int,
    ) -> None:
        self._types_of, self._check, self._checked_distance = types_of, check, checked_distance
        self._cutoff, self._reach = engine.description.cutoff, engine.description.cutoff + skin
        self._model, self._threads = FrozenModel(engine, parameters, engine.simd), threads
        self._kernel = compiled(trace_forces, self._model.form, engine.simd, self._model.arrangement)
        self._pack(eager=False)
        self._work = 0
        self._listing: Listing | None = None
        self._shares: list[_Share] = []

    def __call__(self, frame: Frame) -> Prediction:
        listing = self._covering(frame)
        if self._work >= _LONG_RUN:
            self.prepare_long_run()
        self._work += len(frame)

        prediction, closest = self._predict(listing, frame, self._tables)
        if closest < limits.MIN_DISTANCE:
            neighbour_list(frame, self._cutoff)  # names the atoms that coincide
        if closest < self._checked_distance:
            self._check(frame, self._types, listing.pairs(frame, self._cutoff))
        return prediction

    def site_virials(self, frame: Frame) -> Array:
        """Each atom's share of the virial, shape (atoms, 3, 3), as LAMMPS's `compute stress/atom` has it."""
        listing = self._covering(frame)
        self._points[:], virials = listing.points(frame), np.zeros((len(frame), 3, 3))
        share = _Share(self._model, listing, self._points, self._species, listing.centres, by_site=True)
        self._kernel(self._tables, share.system)
        np.add.at(virials, listing.owners, share.site_virials)
        return (virials + virials.swapaxes(1, 2)) / 2

    def prepare_long_run(self) -> None:
        """Compile even long tables. It happens by itself once enough work has been done."""
        if not self._is_eager:
            self._pack(eager=True)

    def others(self, frame: Frame, parameters: Iterable[Array]) -> list[Prediction]:
        """With each of these parameters, on the same neighbour list. They must be the same at every call."""
        if not self._others:
            self._others = [
                each.pack(float, self._packed) for each in self._model.varied(self._record, parameters)
            ]
        listing = self._covering(frame)
        return [self._predict(listing, frame, tables)[0] for tables in self._others]

    def _pack(self, *, eager: bool) -> None:
        self._record = self._model.record(eager=eager)
        self._packed = dict[Record, Packed]()
        self._is_eager = eager
        self._tables, self._others = self._record.pack(float, self._packed), list[Packed]()

    def _covering(self, frame: Frame) -> Listing:
        listing = self._listing
        return (
            listing
            if listing is not None and listing.covers(frame, self._cutoff, self._reach)
            else self._list(frame)
        )

    def _list(self, frame: Frame) -> Listing:
        self._listing, self._shares, self._types = None, [], self._types_of(frame)
        listing = Listing(frame, self._reach)
        self._species = species = self._types.astype(np.int32)[listing.owners]
        self._points = np.empty((len(species), 3))
        self._force_places = (3 * listing.owners[:, None] + np.arange(3)).ravel()
        threads = min(self._threads, 1 + len(frame) // _ATOMS_FOR_A_THREAD)
        self._shares = [
            _Share(self._model, listing, self._points, species, centres)
            for centres in np.array_split(listing.centres, threads)
        ]
        self._listing = listing
        return listing

    def _predict(self, listing: Listing, frame: Frame, tables: Packed) -> tuple[Prediction, float]:
        def predict(share: _Share) -> float:
            share.sums.fill(0)
            share.closest.fill(self._cutoff)
            self._kernel(tables, share.system)
            return float(share.closest.min())

        self._points[:] = listing.points(frame)
        closest = min(map_quickly(predict, self._shares, len(self._shares)))
        first, *others = self._shares
        for other in others:
            first.sums += other.sums
        forces = np.bincount(self._force_places, first.forces).astype(float, copy=False).reshape(-1, 3)
        energies = np.bincount(listing.owners, first.site_energies).astype(float, copy=False)
        totals = first.totals.copy()
        return Prediction(totals[:1], forces, totals[None, 1:], energies), closest


class _Share:
    """What one thread's kernel reads and writes. Packing it costs a small cell more than the kernel, so it is kept."""

    def __init__(
        self,
        model: FrozenModel,
        listing: Listing,
        points: Array,
        species: Indices,
        centres: Indices,
        by_site: bool = False,
    ) -> None:
        count, capacity = len(points), int(listing.counts.max()) + 1
        self.sums, self.closest = np.zeros(4 * count + 7), np.zeros(model.simd.width)
        self.site_virials = np.zeros((count * by_site, 3, 3))
        self.forces, self.site_energies = self.sums[: 3 * count], self.sums[3 * count : -7]
        self.totals = self.sums[-7:]
        self.system = System.pack(
            positions=points,
            species=species,
            centre_count=len(centres),
            centres=centres,
            neighbour_counts=listing.counts,
            neighbour_lists=listing.addresses,
            neighbour_mask=-1,
            capacity=capacity,
            room=empty_vectors(model.simd, model.value_count + capacity * model.room_rows),
            wants_site_energies=0,
            wants_site_virials=by_site - 1,
            site_virials=self.site_virials,
            forces=self.forces,
            site_energies=self.site_energies,
            totals=self.totals,
            closest=self.closest,
        )
