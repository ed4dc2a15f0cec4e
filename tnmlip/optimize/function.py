"""`minimize` and `least_squares`: low-rank optimisation for a caller who has only a function and its derivatives."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tnmlip.arrays import Array
from tnmlip.errors import InputError
from tnmlip.lowrank import Entries, Flat, LowRank, Parametrization, Point
from tnmlip.lowrank.base import as_numpy
from tnmlip.lowrank.skeleton import MatrixFormat
from tnmlip.memory import memory_limit
from tnmlip.optimize.base import Optimizer, Stop
from tnmlip.optimize.bfgs import BFGS
from tnmlip.optimize.caller import Loss, Residuals, Sampled, by_name, is_sparse, real
from tnmlip.optimize.lbfgs import LBFGS
from tnmlip.optimize.levenberg_marquardt import LevenbergMarquardt
from tnmlip.optimize.loop import Outcome, run
from tnmlip.optimize.problem import gradient_at
from tnmlip.optimize.quasi_newton import VANISHED
from tnmlip.optimize.space import Points, Space
from tnmlip.optimize.state import State, checked

Function: TypeAlias = Callable[[dict[str, Array]], tuple[float, Mapping[str, ArrayLike]]]
Callback: TypeAlias = Callable[[State], bool | None]

_LARGEST_FOR_BFGS = 1000
_TOLERANCE = 1e-9
# A function of a few entries is so cheap that a large matrix, or 50 pairs, would take most of the time and memory.
_LARGEST_WITH_ENTRIES, _REMEMBERED, _FEW_PAIRS = 200, 2**18, (3, 10)


@dataclass(frozen=True, eq=False)
class Minimum(Outcome):
    """The result of `minimize`: the blocks' factors in `points`, and multiplied out in `arrays`.

    With `entries`, an array is multiplied out only when it is read.
    """

    arrays: Mapping[str, Array]
    _space: Space = field(repr=False)

    def at(self, name: str, indices: ArrayLike) -> Array:
        """Any entries of an array, without the whole of it. `indices` has the shape (count, axes)."""
        point = self.points[name]
        return self._space.parametrizations[name].to_entries(point, Entries(indices, point.shape))


def minimize(
    f: Function,
    arrays: Mapping[str, Any],
    parametrizations: Mapping[str, Parametrization],
    *,
    entries: Mapping[str, ArrayLike] | None = None,
    max_iter: int = 2000,
    optimizer: str | Optimizer = "auto",
    tolerance: float | None = None,
    callback: Callback | None = None,
) -> Minimum:
    """Minimise a function of named arrays while some of them are held to a low rank.

    Args:
        f: Takes the arrays by name. Returns the loss, and its gradients under the same names and shapes.
        arrays: The start, which is not changed. An array is truncated to its ranks, and so is a sparse matrix of
            SciPy's. A `Point` or a tensorly tensor must have those ranks already.
        parametrizations: The format of each array that is to have a low rank. The others stay dense.
        entries: For some arrays, the indices of the only entries that f needs, shape (count, axes). f then gets
            the vector of those values, and the whole array is never formed.
        max_iter: The most iterations.
        optimizer: "bfgs", "lbfgs", or an instance of either. "auto" takes BFGS up to 1000 coordinates, or
            200 with `entries`.
        tolerance: Stop once 50 iterations lower the loss by less than this fraction. By default 1e-9, or
            the instance's own.
        callback: Called with the `State` at the start and after each iteration. Returning True stops.
    """
    return _solve(Loss, f, arrays, parametrizations, entries, max_iter, optimizer, tolerance, callback)


def least_squares(
    f: Callable[[dict[str, Array]], tuple[ArrayLike, Mapping[str, Any]]],
    arrays: Mapping[str, Any],
    parametrizations: Mapping[str, Parametrization],
    *,
    entries: Mapping[str, ArrayLike] | None = None,
    max_iter: int = 200,
    optimizer: str | Optimizer = "lm",
    tolerance: float | None = None,
    callback: Callback | None = None,
) -> Minimum:
    """Minimise a sum of squares by Levenberg-Marquardt. The other arguments are those of `minimize`.

    Args:
        f: Takes the arrays by name. Returns a vector of residuals, and their Jacobians under the arrays' names.
            Each has the shape (residuals, *the array's) or (residuals, its size), and may be sparse.
        optimizer: "lm", or any that `minimize` takes.
        tolerance: As for `minimize`, but "lm" judges by 5 iterations.
    """
    return _solve(Residuals, f, arrays, parametrizations, entries, max_iter, optimizer, tolerance, callback)


def _solve(
    kind: type[Loss],
    f: Callable[[dict[str, Array]], Any],
    arrays: Mapping[str, Any],
    parametrizations: Mapping[str, Parametrization],
    entries: Mapping[str, ArrayLike] | None,
    max_iter: int,
    optimizer: str | Optimizer,
    tolerance: float | None,
    callback: Callback | None,
) -> Minimum:
    starts = {name: _given(name, each) for name, each in by_name(arrays, "the arrays").items()}
    shapes = {name: each.shape for name, each in starts.items()}
    space = Sampled(shapes, parametrizations, {} if entries is None else entries)
    chosen = _choose(optimizer, space, has_jacobian=kind is Residuals)
    if (needed := chosen.memory(space.dimension())) > (limit := memory_limit()):
        raise InputError(
            f"{chosen.name} needs about {needed / 1e9:.1f} GB for {space.dimension()} coordinates, but "
            f"{limit / 1e9:.1f} GB is all there is; use {'a lower rank' if isinstance(chosen, LBFGS) else 'lbfgs'}"
        )
    for name in [name for name in starts if name not in space.entries]:
        _require_room(space, name, "name those that f needs with entries=")
    if tolerance is not None:
        chosen = replace(chosen, tolerance=tolerance)
    points = {name: _point(space, name, each) for name, each in starts.items()}
    problem = kind(f, space)
    outcome = run(chosen, problem, space, points, max_iter=max_iter, callback=callback)
    if outcome.stop is Stop.STALLED:  # Levenberg-Marquardt also ends so where only rounding is left
        first, last = (gradient_at(problem, space, each)[1] for each in (points, outcome.points))
        if np.linalg.norm(last) <= VANISHED * np.linalg.norm(first):
            outcome = replace(outcome, stop=Stop.CONVERGED)
    found = _MultipliedOut(space, outcome.points)
    return Minimum(**vars(outcome), arrays=found if space.entries else dict(found), _space=space)


def _choose(optimizer: str | Optimizer, space: Sampled, *, has_jacobian: bool) -> Optimizer:
    if isinstance(optimizer, Optimizer):
        return optimizer
    is_small = space.dimension() <= (_LARGEST_WITH_ENTRIES if space.entries else _LARGEST_FOR_BFGS)
    choices: dict[str, Optimizer] = {"bfgs": BFGS(), "lbfgs": LBFGS()}
    if space.entries and not is_small:
        choices["lbfgs"] = LBFGS(pairs=int(np.clip(_REMEMBERED // space.dimension(), *_FEW_PAIRS)))
    choices["auto"] = choices["bfgs" if is_small else "lbfgs"]
    choices |= {"lm": LevenbergMarquardt()} if has_jacobian else {}
    if optimizer not in choices:
        hint = "" if has_jacobian else ", or give residuals to least_squares for lm"
        raise InputError(f"there is no optimizer {optimizer!r} here; choose from {', '.join(choices)}{hint}")
    return replace(choices[optimizer], tolerance=_TOLERANCE)


def _given(name: str, start: Any) -> Any:
    is_factored = isinstance(start, Point) or hasattr(start, "to_tensor")
    return start if is_factored else real(start, name, "the arrays")


def _point(space: Space, name: str, start: Any) -> Point:
    """A start of any kind, as a point of its block's format."""
    kind = space.parametrizations[name]
    if hasattr(start, "to_tensor"):
        start = kind.from_tensorly(start) if isinstance(kind, LowRank) else as_numpy(start.to_tensor())
    elif is_sparse(start) and not isinstance(kind, MatrixFormat):
        _require_room(space, name, "start from a Point, or use a matrix format")
        start = start.toarray()
    numbers = start.factors if isinstance(start, Point) else [start.data if is_sparse(start) else start]
    if not all(np.isfinite(as_numpy(each)).all() for each in numbers):
        raise InputError(f"the array {name!r} has non-finite entries; start from finite ones")
    if not isinstance(start, Point):
        return kind.decompose(start)
    point = replace(start, factors=tuple(as_numpy(each).copy() for each in numbers))
    checked(Space({name: point.shape}, {name: kind}), {name: point}, "the start")
    if isinstance(kind, Flat):
        return kind.balanced(point)
    return kind.retraction(point, np.zeros(kind.dimension_at(point)))  # into the manifold's own gauge


def _require_room(space: Space, name: str, advice: str) -> None:
    if 8 * (size := prod(space.shapes[name])) > memory_limit():
        raise InputError(f"the array {name!r} has {size:.3g} entries, too many for the memory; {advice}")


@dataclass(frozen=True, eq=False, repr=False)
class _MultipliedOut(Mapping[str, Array]):
    space: Space
    points: Points

    def __getitem__(self, name: str) -> Array:
        _require_room(self.space, name, "read some with the result's method `at`, or its factors in `points`")
        return self.space.parametrizations[name].to_dense(self.points[name])

    def __contains__(self, name: object) -> bool:
        return name in self.points

    def __iter__(self) -> Iterator[str]:
        return iter(self.points)

    def __len__(self) -> int:
        return len(self.points)
