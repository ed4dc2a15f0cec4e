"""`minimize`: low-rank optimisation for a caller who has only a loss and its gradient."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tnmlip.arrays import Array, Arrays
from tnmlip.errors import InputError
from tnmlip.lowrank import Parametrization
from tnmlip.memory import memory_limit
from tnmlip.optimize.base import Optimizer
from tnmlip.optimize.bfgs import BFGS
from tnmlip.optimize.lbfgs import LBFGS
from tnmlip.optimize.loop import Outcome, run
from tnmlip.optimize.space import Space
from tnmlip.optimize.state import State

Function: TypeAlias = Callable[[dict[str, Array]], tuple[float, Mapping[str, ArrayLike]]]

_LARGEST_FOR_BFGS = 1000
_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Minimum(Outcome):
    """The result of `minimize`: the blocks' factors in `points`, and multiplied out in `arrays`."""

    arrays: dict[str, Array]


def minimize(
    f: Function,
    arrays: Mapping[str, ArrayLike],
    parametrizations: Mapping[str, Parametrization],
    *,
    max_iter: int = 2000,
    optimizer: str | Optimizer = "auto",
    tolerance: float | None = None,
    callback: Callable[[State], bool | None] | None = None,
) -> Minimum:
    """Minimise a function of named arrays while some of them are held to a low rank.

    Args:
        f: Takes the dense arrays by name. Returns the loss, and its dense gradients under the same names.
        arrays: The start. It is truncated to the ranks, and is not changed.
        parametrizations: The format of each array that is to have a low rank. The others stay dense.
        max_iter: The most iterations.
        optimizer: "bfgs", "lbfgs", or an instance of either. "auto" takes BFGS up to 1000 coordinates.
        tolerance: Stop once 50 iterations lower the loss by less than this fraction. By default 1e-9, or
            the instance's own.
        callback: Called with the `State` at the start and after each iteration. Returning True stops.
    """
    start = _real_arrays(arrays, "the arrays")
    for name, array in start.items():
        if not np.isfinite(array).all():
            raise InputError(f"the array {name!r} has non-finite entries; start from finite ones")
    space = Space({name: array.shape for name, array in start.items()}, parametrizations)
    chosen = _choose(optimizer, space.dimension())
    if (needed := chosen.memory(space.dimension())) > (limit := memory_limit()):
        raise InputError(
            f"{chosen.name} needs about {needed / 1e9:.1f} GB for {space.dimension()} coordinates, but "
            f"{limit / 1e9:.1f} GB is all there is; use {'a lower rank' if isinstance(chosen, LBFGS) else 'lbfgs'}"
        )
    if tolerance is not None:
        chosen = replace(chosen, tolerance=tolerance)
    outcome = run(
        chosen, _Checked(f, space), space, space.decompose(start), max_iter=max_iter, callback=callback
    )
    return Minimum(**vars(outcome), arrays=space.to_dense(outcome.points))


def _choose(optimizer: str | Optimizer, dimension: int) -> Optimizer:
    if isinstance(optimizer, Optimizer):
        return optimizer
    kinds: dict[str, type[BFGS | LBFGS]] = {"bfgs": BFGS, "lbfgs": LBFGS}
    kinds["auto"] = BFGS if dimension <= _LARGEST_FOR_BFGS else LBFGS
    if optimizer not in kinds:
        raise InputError(
            f"minimize has only gradients, and no optimizer {optimizer!r}; choose from {', '.join(kinds)}"
        )
    return kinds[optimizer](tolerance=_TOLERANCE)


@dataclass(frozen=True)
class _Checked:
    """The caller's function as a `Problem` that refuses malformed results."""

    f: Function
    space: Space

    def loss(self, arrays: Arrays) -> float:
        return self.loss_and_gradient(arrays)[0]

    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Arrays]:
        match self.f({name: array.copy() for name, array in arrays.items()}):
            case (loss, gradients) if np.ndim(loss) == 0 and np.asarray(loss).dtype.kind in "fiu":
                checked = _real_arrays(gradients, "the gradients that f returns")
                self.space.check(checked, "the gradients that f returns")
                return float(loss), checked
        raise InputError("f must return a pair: the loss as one real number, and a dict of gradients by name")


def _real_arrays(arrays: Mapping[str, ArrayLike], what: str) -> dict[str, Array]:
    if not isinstance(arrays, Mapping):
        raise InputError(f"{what} are of type {type(arrays).__name__}; give a dict of arrays by name")
    for name, array in arrays.items():
        if (dtype := np.asarray(array).dtype).kind not in "fiub":
            raise InputError(f"{what} hold {dtype} values for {name!r}; give real numbers")
    return {name: np.asarray(array, dtype=np.float64) for name, array in arrays.items()}
