"""A potential with its parameters."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tnmlip.adapter import Block, Potential
from tnmlip.arrays import VOIGT, Array, Arrays
from tnmlip.data import Dataset, Frame, Source, read
from tnmlip.deploy import library
from tnmlip.errors import FitError, InputError
from tnmlip.files import PathLike, write_atomic
from tnmlip.model.checks import warn_of_better_order, warn_of_short_distances
from tnmlip.model.committee import NO_BARS, Bars, Committee
from tnmlip.model.factors import Factors
from tnmlip.model.file import encode
from tnmlip.model.metrics import Errors, deviations
from tnmlip.model.objective import Objective
from tnmlip.model.shard import Weights
from tnmlip.model.sums import LocalSums
from tnmlip.terms import CHARGES, Dispersion, local_part
from tnmlip.threads import thread_count

if TYPE_CHECKING:
    from tnmlip.model.calculator import ModelCalculator


@dataclass(frozen=True)
class Counts:
    """How many parameters a model has.

    Attributes:
        radial_dense: In its radial tensors, multiplied out.
        radial_stored: In their factors.
        radial_free: The factors' degrees of freedom.
        total: `radial_stored` and all other parameters.
    """

    radial_dense: int
    radial_stored: int
    radial_free: int
    total: int


class Model:
    """A fitted potential. `tnmlip.fit` and `tnmlip.load` make one, and nothing changes it.

    Where a method takes `data`, that is anything that `tnmlip.read` takes. The types of a `.cfg` file are then
    the model's species in order.

    Attributes:
        potential: The adapter's object: the functional form.
        factors: Each block's format and point.
        record: How it was made, as JSON values: settings, seed, errors and the history of the loss.
        committee: What its error bars come from; None if it has none.
    """

    def __init__(
        self,
        potential: Potential,
        factors: Factors,
        record: Mapping[str, Any] | None = None,
        committee: Committee | None = None,
    ) -> None:
        self.potential, self.factors, self.record = potential, factors, dict(record or {})
        self.committee = committee
        if (distances := self.distances) is not None:
            potential.default_min_distance(distances.min())

    @property
    def species(self) -> tuple[str, ...]:
        """Element symbols in type order."""
        return self.potential.species

    @property
    def cutoff(self) -> float:
        """In Å."""
        return self.potential.cutoff

    @property
    def distances(self) -> Array | None:
        """Each pair's shortest distance in the training data in Å, or the cutoff where it had no such pair.

        The shape is (species, species). It is None for a model that does not record them.
        """
        with suppress(KeyError, TypeError, ValueError):
            distances = np.array(self.record["distances"], dtype=float).reshape(
                len(self.species), len(self.species)
            )
            return distances if ((distances > 0) & (distances <= self.cutoff)).all() else None
        return None

    @property
    def charges(self) -> dict[str, float]:
        """Each element's, in e; empty for a model without charges."""
        term = local_part(self.potential)[1].get(CHARGES)
        return (
            dict(zip(self.species, term.by_species(self.arrays.get(CHARGES)).tolist(), strict=True))
            if term
            else {}
        )

    @property
    def dispersion(self) -> str | None:
        """The functional whose D3(BJ) dispersion it includes."""
        term = local_part(self.potential)[1].get(Dispersion.name)
        return term and term.functional

    @property
    def local(self) -> "Model":
        """The same without charges and dispersion."""
        potential, terms = local_part(self.potential)
        if not terms:
            return self
        formats, points = (
            {name: each[name] for name in potential.blocks}
            for each in (self.factors.formats, self.factors.points)
        )
        committee = self.committee and replace(
            self.committee,
            changes={name: each for name, each in self.committee.changes.items() if name in formats},
        )
        return Model(potential, Factors(formats, points), self.record, committee)

    @property
    def recipe(self) -> dict[str, Any]:
        """The keywords that made it, so that `fit(data, **model.recipe)` repeats its fit. A foreign model has none."""
        weights, recipe = (self.record.get(key) for key in ("weights", "recipe"))
        if isinstance(recipe, dict):
            return dict(recipe)
        return {f"{name}_weight": each for name, each in weights.items()} if isinstance(weights, dict) else {}

    @property
    def digest(self) -> str:
        """Tells it from any model with other parameters."""
        return hashlib.sha256(repr(self).encode() + self.parameters.tobytes()).hexdigest()

    @property
    def arrays(self) -> Arrays:
        """The parameter blocks by name, multiplied out."""
        return self.factors.arrays

    @property
    def parameters(self) -> Array:
        """The factors, or the dense tensors, and then the other parameters, as one new vector."""
        return self.factors.vector()

    def with_parameters(self, parameters: Array) -> "Model":
        """The same form with other values of `parameters`."""
        return Model(self.potential, self.factors.with_vector(parameters))

    @property
    def method(self) -> str:
        """The method that holds its radial tensors, such as "mf"."""
        return next((self.factors.formats[name].method for name in self.ranks), "dense")

    @property
    def ranks(self) -> dict[str, tuple[int, ...]]:
        """The ranks of each low-rank block."""
        blocks, formats = self.potential.blocks, self.factors.formats
        return {name: ranks for name in blocks if (ranks := formats[name].ranks(blocks[name].shape))}

    @property
    def counts(self) -> Counts:
        """How many parameters it has."""
        blocks = [(block, self.factors.formats[name]) for name, block in self.potential.blocks.items()]
        return Counts(
            radial_dense=sum(block.size for block, _ in blocks if block.radial),
            radial_stored=sum(kind.stored(block.shape) for block, kind in blocks if block.radial),
            radial_free=sum(kind.free(block.shape) for block, kind in blocks if block.radial),
            total=sum(kind.stored(block.shape) for block, kind in blocks),
        )

    @property
    def pattern_bytes(self) -> int:
        """What it costs, besides `counts`, to store where the entries of a sparse format lie."""
        return sum(
            kind.pattern_bytes(self.potential.blocks[name].shape)
            for name, kind in self.factors.formats.items()
        )

    def predict(self, data: Source, *, threads: int | None = None) -> Dataset:
        """The frames with the model's energies, forces and virials as their labels."""
        frames = self._read(data)
        sums = LocalSums(self.potential, frames.unlabelled(), Weights(), thread_count(threads))
        predicted = list(frames)
        for indices, shard in zip(sums.indices, sums.full_shards, strict=True):
            energies, forces, virials, _ = shard.split(shard.residuals(self.arrays))
            for index, energy, force, voigt in zip(
                indices,
                energies.tolist(),
                np.split(forces, np.cumsum(shard.sizes[:-1])),
                virials,
                strict=True,
            ):
                virial = np.empty((3, 3))
                virial[VOIGT] = virial.T[VOIGT] = voigt
                frame = frames[index]
                predicted[index] = replace(
                    frame, energy=energy, forces=force, virial=virial if any(frame.pbc) else None
                )
        return Dataset(predicted, self.species)

    def evaluate(
        self,
        data: Source,
        *,
        energy_weight: float = Weights.energy,
        force_weight: float = Weights.force,
        stress_weight: float = Weights.stress,
        threads: int | None = None,
    ) -> Errors:
        """The loss and the errors on labelled data."""
        frames, weights = self._read(data), Weights(energy_weight, force_weight, stress_weight)
        errors = Errors.of(
            LocalSums(self.potential, frames, weights, thread_count(threads)).error_sums(self.arrays)
        )
        warn_of_short_distances(self.potential, frames)
        warn_of_better_order(
            self.potential, self.arrays, frames, is_anonymous=bool(self.record.get("species_given"))
        )
        return errors

    def deviations(self, data: Source, *, threads: int | None = None) -> dict[str, float | None]:
        """The mean absolute errors, such as "force_mae", and the largest, such as "force_max", in `Errors`' units."""
        frames = self._read(data)
        return deviations(frames, self.predict(frames, threads=threads))

    def error_bars(self, data: Source, *, threads: int | None = None) -> list[Bars]:
        """Of each frame's `energy` in eV, and its atoms' `forces` in eV/Å. Nine in ten true errors lie below them."""
        return list(self.each_error_bar(self._read(data), threads))

    def each_error_bar(self, frames: Iterable[Frame], threads: int | None = None) -> Iterator[Bars]:
        """The same, one frame at a time."""
        from tnmlip.model.calculator import Predictor

        if self.committee is None:
            raise InputError(NO_BARS)
        predict = Predictor(self.potential, self.arrays, 0.0, threads, self.committee.members(self.factors))
        return (self.committee.bars(predict(frame), predict.members(frame)) for frame in frames)

    def with_error_bars(self, data: Source, *, threads: int | None = None) -> "Model":
        """The same model with new error bars, from frames with forces that it was not fitted to."""
        from tnmlip.uncertainty.calibration import calibrate

        return calibrate(self, data, threads=threads)

    def objective(
        self,
        data: Source,
        *,
        energy_weight: float = Weights.energy,
        force_weight: float = Weights.force,
        stress_weight: float = Weights.stress,
        threads: int | None = None,
    ) -> Objective:
        """The loss on `data` as a function of `parameters`. Neighbour lists are made once, here."""
        frames, weights = self._read(data), Weights(energy_weight, force_weight, stress_weight)
        sums = LocalSums(self.potential, frames, weights, thread_count(threads))
        return Objective(self.potential, self.factors, sums, len(frames))

    def calculator(self, *, skin: float = 1.0, threads: int | None = None) -> "ModelCalculator":
        """An ASE calculator. It keeps its neighbour list until atoms have moved by about half of `skin`, in Å."""
        from tnmlip.model.calculator import ModelCalculator, Predictor

        members = self.committee.members(self.factors) if self.committee else []
        return ModelCalculator(Predictor(self.potential, self.arrays, skin, threads, members), self.committee)

    def save(self, path: PathLike) -> None:
        """Write the model, factors and all, as a `.tnmlip` file."""
        self.require_finite(path)
        check_model_name(path, type(local_part(self.potential)[0]))
        write_atomic(path, encode(self.potential, self.factors, self.record, committee=self.committee))

    def export(
        self,
        path: PathLike,
        *,
        drop_core: bool = False,
        cpu: str | None = None,
        grades: Source | None = None,
        precision: str = "double",
        species: str | Iterable[str] | None = None,
        unsafe: bool = False,
    ) -> float | None:
        """Write a file for other programs: a compiled `.so`, or else its adapter's `.mtp`, `.yace` or `nep.txt`.

        Args:
            drop_core: Leave out a ZBL core. Without this, a format that cannot hold one is refused.
            cpu: For `.so`, the oldest CPU that is to run it, such as "x86-64-v3"; by default this machine's.
            grades: The training structures. A `.so` or an `.almtp` then holds their active set, and can grade.
            precision: For `.so`, "single" is faster. It is refused for a model that it would spoil.
            species: Cut a NEP down to these elements, in this order.
            unsafe: Export it even though it failed the test at the end of its fit.

        Returns:
            In single precision, the largest error that this gave a force on some sample cells, in eV/Å.
        """
        from tnmlip.exporting import export

        return export(
            self,
            path,
            drop_core=drop_core,
            cpu=cpu,
            grades=grades,
            precision=precision,
            species=species,
            unsafe=unsafe,
        )

    def summary(self) -> dict[str, Any]:
        """What `tnmlip inspect` shows, as JSON values."""
        return {
            "potential": self.potential.name,
            "species": list(self.species),
            "cutoff": self.cutoff,
            "min_distance": self.potential.min_distance,
            "core": None if self.potential.core is None else "zbl",
            "charges": self.charges,
            "dispersion": self.dispersion,
            "distances": None if self.distances is None else self.distances.tolist(),
            "settings": dict(self.potential.summary()),
            "blocks": {
                name: _spectrum(block, self.arrays[name])
                for name, block in self.potential.blocks.items()
                if block.radial
            },
            "method": self.method,
            "ranks": {name: list(ranks) for name, ranks in self.ranks.items()},
            "parameters": asdict(self.counts)
            | ({"pattern_bytes": self.pattern_bytes} if self.pattern_bytes else {}),
            "usual_force_error": self.committee and self.committee.usual,
            "record": {
                key: value
                for key, value in self.record.items()
                if key not in ("history", "curve", "distances", "digest", "started_from")
            },
        }

    def __repr__(self) -> str:
        form = f"{self.potential.name} of {'-'.join(self.species)}, {self.method} {spell_ranks(self.ranks)}"
        return f"<Model: {form.strip()}, {self.counts.total} parameters>"

    def _read(self, data: Source) -> Dataset:
        return read(data, species=self.species)

    def require_finite(self, path: PathLike) -> None:
        if not np.isfinite(self.parameters).all():
            raise FitError(f"{path}: not written, since the model has non-finite parameters")


def _spectrum(block: Block, array: Array) -> dict[str, Any]:
    """Its shape, and the singular values of the matrix that the matrix methods factorise."""
    matrix = array.reshape(block.folding or (int(np.prod(block.shape[: len(block.shape) // 2])), -1))
    values = np.linalg.svd(np.nan_to_num(matrix), compute_uv=False)
    return {"shape": list(block.shape), "folding": list(matrix.shape), "singular_values": values.tolist()}


def spell_ranks(ranks: Mapping[str, tuple[int, ...]]) -> str:
    """Ranks as `--rank` takes them: "4,8,4" or "2/2/1"."""
    texts = [",".join(map(str, each)) for each in ranks.values()]
    return "/".join(texts if len(set(texts)) > 1 else texts[:1])


def check_model_name(path: PathLike, adapter: type[Potential]) -> None:
    """Refuse to put a `.tnmlip` archive under a name that another program would try to read."""
    if (suffix := Path(path).suffix.lower()) in (*adapter.suffixes, library.SUFFIX):
        raise InputError(
            f"{path}: a model is saved as .tnmlip; then `tnmlip export` writes the {suffix} file"
        )
