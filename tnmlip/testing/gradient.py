"""Checks any function's gradient against its differences."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from hypothesis import strategies as st

from tnmlip.arrays import Array
from tnmlip.errors import InputError
from tnmlip.lowrank.base import as_numpy, library_of
from tnmlip.testing.strategies import seeds
from tnmlip.testing.verdict import Property, Verdict, judge, require

_LENGTHS = 2.0 ** -np.arange(1, 19)  # of the array's typical entry
_MARGIN = 4.0  # times the differences' own uncertainty
_VAGUEST = 0.05  # of a typical slope. A greater uncertainty could hide a mistake.


@dataclass(frozen=True)
class Direction:
    """Along one entry, or else along the claimed gradient plus random numbers from this seed."""

    entry: tuple[int, ...] | None = None
    seed: int | None = None

    def __str__(self) -> str:
        return f"a random direction (seed {self.seed})" if self.entry is None else f"the entry {self.entry}"


def check_gradient(
    f: Callable[[dict[str, Any]], tuple[Any, Mapping[str, Any]]],
    arrays: Mapping[str, Any],
    *,
    max_examples: int = 10,
    seed: int = 0,
) -> Verdict:
    """Test each gradient of `f` at `arrays` against central differences. The verdict is true if all agree.

    The step and the tolerance follow from the function's own precision, so single precision works too.

    Args:
        f: As for `minimize`: it takes the arrays by name, and returns the loss and its gradients by name.
        arrays: From NumPy, PyTorch or JAX. `f` gets arrays of the same library and type.
    """
    start = {name: as_numpy(array) for name, array in arrays.items()}
    if not start or not all(np.isfinite(each).all() for each in start.values()):
        raise InputError("check_gradient needs at least one array, and only finite entries")

    def call(**changed: Array) -> Any:
        return f({name: _like(arrays[name], changed.get(name, start[name])) for name in start})

    match call():
        case (loss, Mapping() as gradients) if as_numpy(loss).ndim == 0:
            rounding = max(map(_rounding, [loss, *arrays.values(), *gradients.values()]))
        case _:
            raise InputError(
                "f must return a pair: the loss as one real number, and a dict of gradients by name"
            )

    def check(name: str, direction: Direction) -> None:
        require(name in gradients, "f returns no gradient for it")
        gradient, origin = as_numpy(gradients[name]), start[name]
        require(gradient.shape == origin.shape, f"it has the shape {gradient.shape}, not {origin.shape}")
        require(np.isfinite(gradient).all(), "it is not finite")
        size, line = float(np.linalg.norm(gradient)), np.zeros(origin.shape)
        if direction.entry is None:
            line += np.random.default_rng(direction.seed).normal(size=origin.shape) / np.sqrt(origin.size)
            line += gradient / (size or 1.0)
        else:
            line[direction.entry] = 1.0
        unit = float(np.sqrt(np.mean(origin**2))) or 1.0
        found, uncertainty = _slope(
            lambda t: float(as_numpy(call(**{name: origin + t * line})[0])), unit, rounding
        )
        claimed = float(np.vdot(gradient, line))
        require(
            abs(found - claimed) <= _MARGIN * uncertainty + rounding**0.5 * size,
            f"it gives the slope {claimed:.6g}, but differences give {found:.6g} ± {uncertainty:.2g}",
        )
        require(
            uncertainty <= _VAGUEST * size or claimed == found == 0,
            f"differences are too uncertain to judge it (± {uncertainty:.2g}, for a gradient of the size {size:.2g}); "
            "check away from minima and kinks, or in double precision",
        )

    properties = [
        Property(
            f"the gradient by {name!r} agrees with finite differences",
            _directions(array.shape),
            partial(check, name),
        )
        for name, array in start.items()
        if array.size
    ]
    return judge(getattr(f, "__name__", "f"), properties, max_examples=max_examples, seed=seed)


def _directions(shape: tuple[int, ...]) -> st.SearchStrategy[Direction]:
    entries = st.tuples(*(st.integers(0, size - 1) for size in shape))
    return st.builds(Direction, seed=seeds()) | st.builds(Direction, entries)


def _slope(along: Callable[[float], float], unit: float, rounding: float) -> tuple[float, float]:
    """Richardson's extrapolation of central differences, at the step where it changes least, and its uncertainty."""
    lengths = unit * _LENGTHS
    with np.errstate(all="ignore"):
        ahead, behind = (np.array([along(sign * length) for length in lengths]) for sign in (1, -1))
        differences = (ahead - behind) / (2 * lengths)
        slopes = (4 * differences[1:] - differences[:-1]) / 3
        noise = rounding * ((abs(ahead) + abs(behind))[2:] + unit * abs(slopes[1:])) / lengths[2:]
        uncertainties = np.nan_to_num(abs(np.diff(slopes)) + noise, nan=np.inf)
    best = int(np.argmin(uncertainties))
    return float(slopes[best + 1]), float(uncertainties[best])


def _like(model: Any, values: Array) -> Any:
    if hasattr(model, "new_tensor"):
        return model.new_tensor(values).requires_grad_(model.requires_grad)
    if library := library_of(model):
        return library.asarray(values, dtype=model.dtype)
    return np.array(
        values, dtype=model.dtype if isinstance(model, np.ndarray) and model.dtype.kind == "f" else float
    )


def _rounding(array: Any) -> float:
    library, dtype = library_of(array) or np, getattr(array, "dtype", None)
    return float(library.finfo(dtype).eps if "float" in str(dtype) else np.finfo(float).eps)
