"""All that an optimisation needs in order to go on, and its form as plain arrays."""

from dataclasses import dataclass

import numpy as np

from tnmlip.arrays import Array, Arrays
from tnmlip.errors import InputError
from tnmlip.lowrank import Point
from tnmlip.lowrank.base import shapes_of
from tnmlip.optimize.base import Iterate
from tnmlip.optimize.space import Points, Space


@dataclass(frozen=True, eq=False)
class State:
    """An optimisation between two iterations.

    Attributes:
        points: The position, in the order of the space's blocks. Ranks may still be growing.
        history: The loss at the start and after each iteration.
    """

    points: dict[str, Point]
    history: tuple[float, ...]
    _optimizer: str
    _memory: Arrays
    _restarted: int
    """The iteration at which the optimiser last began with an empty memory."""

    @property
    def loss(self) -> float:
        """The loss at `points`."""
        return self.history[-1]

    @property
    def iteration(self) -> int:
        """How many iterations are done."""
        return len(self.history) - 1

    def to_arrays(self) -> dict[str, Array]:
        """The state as float arrays whose names can be file names, for `run(..., resume=...)`."""
        arrays = {"history": np.array(self.history), "restarted": np.array(float(self._restarted))}
        for number, point in enumerate(self.points.values()):
            arrays |= {f"block{number}_factor{k}": factor for k, factor in enumerate(point.factors)}
            arrays |= {} if point.pattern is None else {f"pattern{number}": point.pattern.astype(float)}
        return arrays | {f"{self._optimizer}_{name}": array for name, array in self._memory.items()}


def started(optimizer: str, iterate: Iterate, earlier: tuple[float, ...] = ()) -> State:
    """The state at a start or a restart, which follows the `earlier` losses."""
    return State(dict(iterate.points), (*earlier, iterate.loss), optimizer, iterate.memory, len(earlier))


def stepped(state: State, iterate: Iterate) -> State:
    """The state one iteration later."""
    history = (*state.history, iterate.loss)
    return State(dict(iterate.points), history, state._optimizer, iterate.memory, state._restarted)


def current(state: State) -> tuple[Iterate, tuple[float, ...]]:
    """The optimiser's iterate, and its losses since it last started."""
    return Iterate(state.points, state.loss, state._memory), state.history[state._restarted :]


def restored(optimizer: str, space: Space, saved: Arrays) -> State:
    """Undo `State.to_arrays`."""
    arrays = {name: np.array(array, dtype=np.float64, order="C") for name, array in saved.items()}
    prefix = f"{optimizer}_"
    memory = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
    if not memory or not {"history", "restarted"} <= arrays.keys():
        raise InputError(
            f"the saved state is not one of {optimizer}; use the same optimiser, or start afresh"
        )
    points = saved_points(space, arrays)
    return State(
        points, tuple(arrays["history"].tolist()), optimizer, memory, int(arrays["restarted"].item())
    )


def saved_points(space: Space, arrays: Arrays) -> dict[str, Point]:
    """The position in `State.to_arrays`. It raises `InputError` if that does not suit the space."""
    points = {}
    for number, (name, shape) in enumerate(space.shapes.items()):
        count = sum(key.startswith(f"block{number}_") for key in arrays)
        pattern = arrays[f"pattern{number}"].astype(int) if f"pattern{number}" in arrays else None
        points[name] = Point(shape, tuple(arrays[f"block{number}_factor{k}"] for k in range(count)), pattern)
    return checked(space, points, "the saved state")


def checked(space: Space, points: Points, what: str) -> dict[str, Point]:
    """`points` in the order of the blocks, once their factors are known to suit the space."""
    if points.keys() != space.shapes.keys():
        raise InputError(f"{what} has the blocks {list(points)}, but the space has {list(space.shapes)}")
    for name, block in space.parametrizations.items():
        found, expected = shapes_of(points[name].factors), block.factor_shapes(space.shapes[name])
        is_growing = list(map(len, found)) == list(map(len, expected)) and block.can_augment(points[name])
        if found != expected and not is_growing:
            raise InputError(
                f"{what} has factors of shapes {found} for {name!r}, but {block} needs {expected}; "
                "use the same method and rank, or start afresh"
            )
    return {name: points[name] for name in space.shapes}
