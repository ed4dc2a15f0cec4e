"""What a fit tells its callback."""

from collections.abc import Callable
from dataclasses import dataclass

from tnmlip.model import Errors

WAITING = "waiting for the cluster"
"""The stage that is reported every second while a cluster has no worker."""


@dataclass(frozen=True)
class Progress:
    """One iteration of one stage of a fit.

    Attributes:
        loss: What is being minimised, with the prior and the guard.
        number: Which of the fit's `count` stages this belongs to, from 1. A stage that is not needed is skipped.
        train: The errors on the frames that the stage fits. Quasi-Newton methods give them only now and then.
        valid: The same on the validation frames, if there are any.
    """

    stage: str
    iteration: int
    max_iter: int
    loss: float
    number: int = 1
    count: int = 1
    train: Errors | None = None
    valid: Errors | None = None


Callback = Callable[[Progress], bool | None]
