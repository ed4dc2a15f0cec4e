"""The loop around an optimiser: stopping, callbacks, resuming and rank augmentation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Integral

from tnmlip.arrays import Arrays
from tnmlip.errors import InputError
from tnmlip.lowrank import Dense, Point
from tnmlip.optimize.augmentation import augment, growing_blocks
from tnmlip.optimize.base import Optimizer, Stop
from tnmlip.optimize.problem import Problem, linear_blocks
from tnmlip.optimize.space import Points, Space
from tnmlip.optimize.state import State, checked, current, restored, started, stepped


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where an optimisation ended, and why.

    Attributes:
        history: The loss at the start and after each iteration.
        memory: What the optimiser remembered at the end.
    """

    points: dict[str, Point]
    loss: float
    iterations: int
    stop: Stop
    history: tuple[float, ...]
    memory: Arrays = field(default_factory=dict, repr=False, kw_only=True)


def run(
    optimizer: Optimizer,
    problem: Problem,
    space: Space,
    points: Points,
    *,
    max_iter: int,
    callback: Callable[[State], bool | None] | None = None,
    resume: Arrays | None = None,
) -> Outcome:
    """Minimise `problem` over `space`, from `points`. Every block ends at the rank asked for.

    Args:
        max_iter: The most iterations, those before a resume included. With 0 only the start is made.
        callback: Called after the start and after each iteration. Returning True interrupts the run.
        resume: `State.to_arrays()` from a run with the same arguments, which then continues exactly as it
            would have. `points` is ignored, and that state is not passed to `callback` again.

    Raises:
        FitError: The loss or its gradient is not finite at an accepted point.
    """
    if not isinstance(max_iter, Integral) or max_iter < 0:
        raise InputError(f"max_iter is {max_iter!r}; use a whole number of at least 0")
    for name in linear_blocks(problem):
        if not isinstance(space.parametrizations.get(name), Dense):
            raise InputError(f"{name!r} is solved for linearly, so it must be a dense block of the space")

    if resume is None:
        state = started(optimizer.name, optimizer.start(problem, space, checked(space, points, "the start")))
        stop = Stop.INTERRUPTED if callback and callback(state) else None
    else:
        state, stop = restored(optimizer.name, space, resume), None
    while stop is None:
        state, stop = _advance(optimizer, problem, space, state, max_iter)
        if stop is None and callback and callback(state):
            stop = Stop.INTERRUPTED

    if growing_blocks(space, state.points):
        points = state.points
        while growing := growing_blocks(space, points):
            points = augment(problem, space, points, growing[0])
        state = started(optimizer.name, optimizer.start(problem, space, points), state.history[:-1])
    return Outcome(
        state.points, state.loss, state.iteration, stop, state.history, memory=current(state)[0].memory
    )


def _advance(
    optimizer: Optimizer, problem: Problem, space: Space, state: State, max_iter: int
) -> tuple[State, Stop | None]:
    """Make one iteration, after any augmentation that is due, or say why the run ends instead."""
    stop = Stop.CONVERGED if optimizer.has_converged(current(state)[1]) else None
    due = [
        name
        for name in growing_blocks(space, state.points)
        if state.iteration
        and state.iteration % space.parametrizations[name].augmentation_interval(max_iter) == 0
    ]
    while True:
        if stop and not (due := growing_blocks(space, state.points)):  # stuck below the rank: grow at once
            return state, stop
        if state.iteration >= max_iter:
            return state, Stop.MAX_ITER
        if due:
            state = _augmented(optimizer, problem, space, state, due)
        moved = optimizer.step(problem, space, current(state)[0])
        if not isinstance(moved, Stop):
            return stepped(state, moved), None
        stop = moved


def _augmented(
    optimizer: Optimizer, problem: Problem, space: Space, state: State, names: Sequence[str]
) -> State:
    points: Points = state.points
    for name in names:
        points = augment(problem, space, points, name)
    return started(optimizer.name, optimizer.start(problem, space, points), state.history[:-1])
