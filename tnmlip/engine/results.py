"""What a potential predicts for a batch of frames, and its derivatives."""

from typing import NamedTuple

from tnmlip.arrays import Array, Indices


class Prediction(NamedTuple):
    """Predictions for a batch, or the derivatives of a loss with respect to them.

    Attributes:
        energies: In eV, shape (frames,).
        forces: In eV/Å, frame after frame, shape (atoms, 3).
        virials: −dE/d(strain) in eV, in the order xx yy zz yz xz xy, shape (frames, 6).
        site_energies: Shape (atoms,), if the potential has them.
    """

    energies: Array
    forces: Array
    virials: Array
    site_energies: Array | None = None


class Jacobian(NamedTuple):
    """The derivatives of a `Prediction`, each with a last axis over `columns`. The caller may overwrite them.

    Attributes:
        columns: Distinct indices into the blocks, flattened and joined in order. Others have zero derivative.
        virials: None if they were not asked for.
    """

    columns: Indices
    energies: Array
    forces: Array
    virials: Array | None
