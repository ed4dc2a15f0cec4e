"""What every frame must satisfy, wherever it came from."""

import math

import numpy as np

from tnmlip import limits
from tnmlip.arrays import Array, Shape
from tnmlip.data.frame import Frame
from tnmlip.errors import InputError


def check_atom_count(count: int, place: str) -> None:
    """Refuse an empty or oversized frame before anything is allocated for it."""
    if count < 1:
        raise InputError(f"{place}: a frame needs at least one atom")
    if count > limits.MAX_ATOMS:
        raise InputError(f"{place}: {count} atoms are over the limit of {limits.MAX_ATOMS} in a frame")


def check_geometry(frame: Frame) -> None:
    """Refuse positions and cells on which no neighbour search can run."""
    check_atom_count(len(frame), frame.origin)
    for name, values, shape in (
        ("positions", frame.positions, (len(frame), 3)),
        ("cell", frame.cell, (3, 3)),
    ):
        _check_numbers(frame, name, values, shape, limits.MAX_COORDINATE)
    if any(frame.pbc):
        thickness = np.linalg.svd(np.compress(frame.pbc, frame.cell, axis=0), compute_uv=False)[-1]
        if thickness < limits.MIN_DISTANCE:
            raise InputError(
                f"{frame.origin}: the periodic cell is degenerate ({thickness:.2g} Å thick); "
                "give independent lattice vectors in Å, or make the direction non-periodic"
            )


def check_frame(frame: Frame) -> None:
    """Refuse a bad geometry, label or weight."""
    check_geometry(frame)
    for name, values, shape in (
        ("energy", frame.energy, ()),
        ("forces", frame.forces, (len(frame), 3)),
        ("virial", frame.virial, (3, 3)),
    ):
        if values is not None:
            _check_numbers(frame, name, values, shape, limits.MAX_LABEL)
    for name, values in frame.initial.items():
        _check_numbers(frame, name, values, (len(frame), *values.shape[1:]), limits.MAX_LABEL)
    if not all(0 <= weight < np.inf for weight in frame.weights):
        raise InputError(f"{frame.origin}: weights must be finite and not negative, but are {frame.weights}")
    if frame.force_weights is not None:
        _check_numbers(frame, "force weights", frame.force_weights, (len(frame),), limits.MAX_LABEL)
        if frame.force_weights.min() < 0:
            raise InputError(f"{frame.origin}: a force weight is negative; correct it")


def _check_numbers(frame: Frame, name: str, values: Array | float, shape: Shape, limit: float) -> None:
    if np.shape(values) != shape:
        raise InputError(f"{frame.origin}: the shape of the {name} is {np.shape(values)}, not {shape}")
    largest = float(np.abs(values).max())
    if not largest <= limit:
        cause = (
            f"{largest:.3g} is over the limit of {limit:g}"
            if math.isfinite(largest)
            else "a non-finite number"
        )
        raise InputError(f"{frame.origin}: {cause} in the {name}; correct or remove the frame")
