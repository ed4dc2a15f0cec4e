"""What a fit tells its callback."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """One iteration of one stage of a fit. `loss` is what is being minimised, the prior included."""

    stage: str
    iteration: int
    max_iter: int
    loss: float


Callback = Callable[[Progress], bool | None]
