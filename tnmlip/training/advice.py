"""What to try after a fit, judged from its errors and its curve."""

from collections.abc import Sequence

from tnmlip.model import Errors
from tnmlip.optimize import Stop

_GAP_IN_LOSS, _GAP_IN_ERROR = 2.0, 1.3
"""Both must show, since a frame's loss also grows with its number of atoms."""
_STILL_FALLING = 0.02
"""Of the loss, over the last quarter of the iterations."""


def advise(
    stop: Stop,
    train: Errors,
    valid: Errors | None,
    curve: Sequence[Sequence[float]],
    *,
    has_prior: bool,
    is_mtp: bool = False,
) -> str:
    """Rows of `curve` are an iteration, its training loss and any validation loss."""
    if stop is Stop.INTERRUPTED:
        return stop.advice
    if valid and (gap := _gap(train, valid)):
        remedy = "try a smaller model, or --keep 0.5" if has_prior else "leave the prior on"
        return (
            f"The validation loss is {gap:.1f} times the training loss, so the data limits this model, and a larger "
            f"one will not help. Add frames like the validation frames, or {remedy}."
        )
    losses = [row[-1] for row in curve]
    if stop is Stop.MAX_ITER and (len(losses) < 2 or _recent_fall(losses) > _STILL_FALLING):
        return f"The {'validation' if valid else 'training'} loss was still falling: raise --max-iter."
    if valid is None or valid.loss is None:
        return "Only validation frames can tell whether a larger model would be better: add --valid 0.1."
    return (
        "The validation loss has settled near the training loss, so the model's size limits it: "
        "for lower errors, try a larger model or higher ranks."
        + " Unless you need a .mtp file, the default ETN is more accurate at its cost."
        * is_mtp
    )


def _gap(train: Errors, valid: Errors) -> float | None:
    """The ratio of the losses, where it shows that the model has learned its frames by heart."""
    if not train.loss or not valid.loss or valid.loss < _GAP_IN_LOSS * train.loss:
        return None
    pairs = [(train.energy_rmse, valid.energy_rmse), (train.force_rmse, valid.force_rmse)]
    is_real = any(own and other and other > _GAP_IN_ERROR * own for own, other in pairs)
    return valid.loss / train.loss if is_real else None


def _recent_fall(losses: Sequence[float]) -> float:
    earlier = losses[-1 - max(1, len(losses) // 4)]
    return 1 - losses[-1] / earlier if earlier else 0.0
