"""What a model consists of, and what can be said of it without any structure."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from tnmlip.adapter import Block, Potential
from tnmlip.arrays import Array, Arrays
from tnmlip.errors import FitError
from tnmlip.files import PathLike
from tnmlip.model.committee import Committee
from tnmlip.model.factors import Factors
from tnmlip.terms import CHARGES, Dispersion, local_part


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


class Parametrised:
    """A potential with its parameters.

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
    def local(self) -> Self:
        """The same without charges and dispersion."""
        potential, terms = local_part(self.potential)
        if not terms:
            return self
        factors = self.factors.over(
            Factors.dense(potential, {name: self.arrays[name] for name in potential.blocks})
        )
        committee = self.committee and replace(
            self.committee,
            changes={name: each for name, each in self.committee.changes.items() if name in potential.blocks},
        )
        return type(self)(potential, factors, self.record, committee)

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

    def with_parameters(self, parameters: Array) -> Self:
        """The same form with other values of `parameters`."""
        return type(self)(self.potential, self.factors.with_vector(parameters))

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
