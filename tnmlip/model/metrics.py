"""The errors that are reported for a model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import sqrt
from typing import Self

import numpy as np

from tnmlip.arrays import Array, Arrays
from tnmlip.data import Frame
from tnmlip.model.committee import SYMMETRIC, Bars
from tnmlip.model.shard import MULTIPLICITY, Shard


@dataclass(frozen=True)
class Errors:
    """The loss, without any prior, and root-mean-square errors. What has no label is None.

    Attributes:
        energy_rmse: In eV/atom.
        force_rmse: In eV/Å, per component.
        stress_rmse: In eV/Å³, over the nine components.
    """

    loss: float | None
    energy_rmse: float | None
    force_rmse: float | None
    stress_rmse: float | None

    @classmethod
    def of(cls, sums: Array) -> Self:
        """From `error_sums`, added up over shards."""
        loss, *means = (float(total / count) if count else None for total, count in sums)
        energy, force, stress = (None if mean is None else sqrt(mean) for mean in means)
        return cls(loss if sums[1:, 1].any() else None, energy, force, stress)


@np.errstate(over="ignore", invalid="ignore")
def error_sums(shard: Shard, arrays: Arrays) -> Array:
    """Rows of (sum of squares, count): the loss, then the energy, force and stress errors.

    A frame's weights scale the loss, but not the errors; only a weight of zero withdraws its label.
    """
    squares = shard.residuals(arrays) ** 2
    errors, labelled = shard.split(squares), shard.split(shard.labelled * 1.0)
    counted = np.array([frame.weights for frame in shard.frames]).T > 0
    volumes = np.array([frame.volume for frame in shard.frames])
    energy = labelled.energies * counted[0]
    force = labelled.forces * (shard.atom_weights > 0)[:, None]
    stress = labelled.virials * np.outer(counted[2] & (volumes > 0), MULTIPLICITY)
    return np.array(
        [
            [(shard.weights * squares).sum(), len(shard.frames)],
            [(energy * errors.energies / shard.sizes**2).sum(), energy.sum()],
            [(force * errors.forces).sum(), force.sum()],
            [
                (stress * errors.virials / np.where(volumes > 0, volumes, 1.0)[:, None] ** 2).sum(),
                stress.sum(),
            ],
        ]
    )


def deviations(labelled: Iterable[Frame], predicted: Iterable[Frame]) -> dict[str, float | None]:
    """The mean and the largest absolute errors, over the same numbers as `Errors`."""
    misses: dict[str, list[Array]] = {"energy": [], "force": [], "stress": []}
    for frame, own in zip(labelled, predicted, strict=True):
        if frame.energy is not None and own.energy is not None and frame.weights.energy > 0:
            misses["energy"].append(np.array([own.energy - frame.energy]) / len(frame))
        if frame.forces is not None and own.forces is not None:
            misses["force"].append((own.forces - frame.forces)[frame.atom_weights > 0])
        if (
            frame.virial is not None
            and own.virial is not None
            and frame.weights.stress > 0
            and frame.volume > 0
        ):
            misses["stress"].append((own.virial - frame.virial) / frame.volume)
    sizes = {name: np.abs(np.concatenate([[], *each], axis=None)) for name, each in misses.items()}
    return {
        f"{name}_{measure}": float(reduce(each)) if each.size else None
        for measure, reduce in (("mae", np.mean), ("max", np.max))
        for name, each in sizes.items()
    }


def offset_free_energy_rmse(labelled: Iterable[Frame], predicted: Iterable[Frame]) -> float | None:
    """In eV an atom, once each element's constant is refitted. None if the constants could explain any error."""
    pairs = [
        (frame, (own.energy - frame.energy) / len(frame))
        for frame, own in zip(labelled, predicted, strict=True)
        if frame.energy is not None and own.energy is not None and frame.weights.energy > 0
    ]
    if not pairs or not np.isfinite(misses := np.array([miss for _, miss in pairs])).all():
        return None
    numbers = np.unique(np.concatenate([frame.numbers for frame, _ in pairs]))
    shares = np.array([(frame.numbers[:, None] == numbers).mean(axis=0) for frame, _ in pairs])
    offsets, _, rank, _ = np.linalg.lstsq(shares, misses)
    return float(np.sqrt(np.mean((misses - shares @ offsets) ** 2))) if rank < len(misses) else None


def beside_bars(
    labelled: Iterable[Frame], predicted: Iterable[Frame], bars: Iterable[Bars]
) -> dict[str, Array]:
    """Rows of an error bar and the true error, under "energy" and "force", but for forces that symmetry fixes."""
    energies, forces = [np.empty((0, 2))], [np.empty((0, 2))]
    for frame, own, bar in zip(labelled, predicted, bars, strict=True):
        if frame.energy is not None and own.energy is not None and frame.weights.energy > 0:
            energies.append(np.array([[bar.energy, abs(own.energy - frame.energy)]]))
        if frame.forces is not None and own.forces is not None:
            misses = np.linalg.norm(own.forces - frame.forces, axis=1)
            forces.append(np.c_[bar.forces, misses][(frame.atom_weights > 0) & (misses > SYMMETRIC)])
    return {"energy": np.vstack(energies), "force": np.vstack(forces)}


def coverage(rows: Mapping[str, Array]) -> dict[str, float | None]:
    """The share of those errors that lie within their bars, as "energy_coverage" and "force_coverage"."""
    return {
        f"{name}_coverage": float(np.mean(each[:, 1] <= each[:, 0])) if len(each) else None
        for name, each in rows.items()
    }
