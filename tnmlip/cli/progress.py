"""Shows how a fit is going."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tnmlip.cli.output import note
from tnmlip.training import Progress
from tnmlip.training.running.progress import WAITING

_SECONDS_BETWEEN_LINES = 5.0


class Narrator:
    """Puts iterations into words. It remembers the last errors, since not every iteration has them."""

    def __init__(self) -> None:
        self._errors, self._first = "", (0, 0.0)

    def describe(self, step: Progress, now: float) -> str:
        if step.stage == WAITING:
            return WAITING
        if step.iteration == 0 or not self._first[1]:
            self._first = step.iteration, now
        if step.train:
            both = [each for each in (step.train, step.valid) if each]
            parts = [
                " / ".join(f"{1000 * value:.1f}" if value < 1e3 else "-" for value in values) + unit
                for name, unit in (("energy_rmse", " meV/atom"), ("force_rmse", " meV/Å"))
                if (values := [getattr(each, name) for each in both]) and None not in values
            ]
            self._errors = f"{'train / valid' if step.valid else 'train'} {', '.join(parts)}"
        text = f"[{step.number}/{step.count}] {step.stage}, iteration {step.iteration}: {self._errors}"
        done, seconds = step.iteration - self._first[0], now - self._first[1]
        if done > 0 and step.iteration < step.max_iter:
            text += f"; at most {_duration(seconds / done * (step.max_iter - step.iteration))} left"
        return text


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"


@contextmanager
def progress_display(*, quiet: bool) -> Iterator[Callable[[Progress], None]]:
    """A live line on a terminal, and otherwise a line now and then, which suits a job's log."""
    began, narrator = time.monotonic(), Narrator()
    if quiet or not sys.stderr.isatty():
        last = began

        def write_line(step: Progress) -> None:
            nonlocal last
            text = narrator.describe(step, now := time.monotonic())
            if not quiet and (
                (step.iteration == 0 and step.stage != WAITING) or now - last > _SECONDS_BETWEEN_LINES
            ):
                last = now
                note(f"{now - began:4.0f} s {text}")

        yield write_line
        return

    from rich import progress
    from rich.console import Console

    columns = (
        progress.SpinnerColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as line:
        task = line.add_task("preparing", total=None)
        yield lambda step: line.update(task, description=narrator.describe(step, time.monotonic()))
