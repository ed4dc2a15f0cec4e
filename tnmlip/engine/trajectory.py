"""Predictions along a trajectory, with one neighbour list for many steps."""

from collections.abc import Callable

import numpy as np

from tnmlip import limits
from tnmlip.arrays import Array, Indices
from tnmlip.data import Frame, neighbour_list
from tnmlip.data.neighbours import Pairs
from tnmlip.engine.codegen.memory import empty_vectors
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
        self._tables, self._is_eager, self._work = self._model.record(eager=False).pack(float), False, 0
        self._listing: Listing | None = None

    def __call__(self, frame: Frame) -> Prediction:
        listing = self._listing
        if listing is None or not listing.covers(frame, self._cutoff, self._reach):
            self._listing, self._types = None, self._types_of(frame)
            self._listing = listing = Listing(frame, self._reach)
            self._species = self._types.astype(np.int32)[listing.owners]
        if self._work >= _LONG_RUN:
            self.prepare_long_run()
        self._work += len(frame)

        prediction, closest = self._predict(listing, listing.points(frame), len(frame))
        if closest < limits.MIN_DISTANCE:
            neighbour_list(frame, self._cutoff)  # names the atoms that coincide
        if closest < self._checked_distance:
            self._check(frame, self._types, listing.pairs(frame, self._cutoff))
        return prediction

    def prepare_long_run(self) -> None:
        """Compile even long tables. It happens by itself once enough work has been done."""
        if not self._is_eager:
            self._tables, self._is_eager = self._model.record(eager=True).pack(float), True

    def _predict(self, listing: Listing, points: Array, count: int) -> tuple[Prediction, float]:
        model, capacity = self._model, int(listing.counts.max()) + 1

        def predict_part(centres: Indices) -> dict[str, Array]:
            outputs = {
                "forces": np.zeros(points.shape),
                "site_energies": np.zeros(len(points)),
                "totals": np.zeros(7),
                "closest": np.full(model.simd.width, self._cutoff),
            }
            system = System.pack(
                positions=points,
                species=self._species,
                centre_count=len(centres),
                centres=centres,
                neighbour_counts=listing.counts,
                neighbour_lists=listing.addresses,
                neighbour_mask=-1,
                capacity=capacity,
                room=empty_vectors(model.simd, model.value_count + capacity * model.room_rows),
                wants_site_energies=0,
                wants_site_virials=-1,
                site_virials=[],
                **outputs,
            )
            self._kernel(self._tables, system)
            return outputs

        threads = min(self._threads, 1 + count // _ATOMS_FOR_A_THREAD)
        shares = np.array_split(listing.centres, threads) if threads > 1 else [listing.centres]
        total, *others = parts = list(map_quickly(predict_part, shares, threads))
        for other in others:
            for name in ("forces", "site_energies", "totals"):
                total[name] += other[name]
        *forces, energies = (
            np.bincount(listing.owners, column, count).astype(float, copy=False)
            for column in (*total["forces"].T, total["site_energies"])
        )
        prediction = Prediction(
            total["totals"][:1], np.stack(forces, axis=1), total["totals"][None, 1:], energies
        )
        return prediction, min(part["closest"].min() for part in parts)
