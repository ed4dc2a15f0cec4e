"""What a fit returns."""

from dataclasses import asdict, dataclass
from typing import Any

from tnmlip.model import Ensemble, Errors, Model
from tnmlip.model.ensemble import mean_and_deviation
from tnmlip.optimize import Stop
from tnmlip.stability import Stability
from tnmlip.training.advice import advise


@dataclass(frozen=True)
class FitResult:
    """A model, its errors, and how the fit went.

    Attributes:
        valid: None without validation frames.
        stop: Why it stopped; it has a `reason`.
        history: What is minimised, with the anchors and the prior, at the start of the main fit and after each step.
            Repairs are part of it, so it may rise where they add anchors.
        prior: The prior's strength; 0 if it was off.
        seconds: On the clock, for the whole call.
        members: With `ensemble`, every member's result. This result is that of least training loss.
        before: From `compress`, `prune` and `start`, the original's errors under "train" and "valid".
        front: From `prune`, for the original and each stage: "cost", the share of the original's operations,
            "parameters", and the errors under "train" and "valid".
        speedup: From `prune`, the original's time for energies and forces over this model's, as measured.
        stability: What heating the model showed. None if it was not tested.
    """

    model: Model
    train: Errors
    valid: Errors | None
    stop: Stop
    history: tuple[float, ...]
    prior: float
    optimizer: str
    seconds: float = 0.0
    members: tuple["FitResult", ...] = ()
    before: dict[str, Errors | None] | None = None
    front: tuple[dict[str, Any], ...] = ()
    speedup: float | None = None
    stability: Stability | None = None

    @property
    def iterations(self) -> int:
        """Of the main fit, with its repairs."""
        return len(self.history) - 1

    @property
    def advice(self) -> str:
        """What to try next, judged from the errors, from how the loss fell, and from what the data lacks."""
        curve = self.model.record.get("curve", [])
        is_mtp = self.model.potential.name == "mtp"
        advice = advise(self.stop, self.train, self.valid, curve, has_prior=self.prior > 0, is_mtp=is_mtp)
        return " ".join(filter(None, [advice, *map(self.model.record.get, ("without_charges", "pressure"))]))

    @property
    def ensemble(self) -> Ensemble:
        """The members' models."""
        return Ensemble(member.model for member in self.members)

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        model = self.model.summary()
        summary: dict[str, Any] = {
            key: model[key] for key in ("potential", "species", "method", "ranks", "parameters")
        } | {
            "train": _plain(self.train),
            "valid": _plain(self.valid),
            "compared": self.model.record.get("compared", []),
            "doubted": self.model.record.get("doubted", []),
            "shifted": self.model.record.get("shifted", {}),
            "charges": self.model.charges,
            "prior": self.prior,
            "optimizer": self.optimizer,
            "iterations": self.iterations,
            "stop": self.stop.name.lower(),
            "stop_reason": self.stop.reason,
            "advice": self.advice,
            "seconds": self.seconds,
            "stability": self.stability and self.stability.summary(),
        }
        if self.before:
            summary["before"] = {name: _plain(errors) for name, errors in self.before.items()}
        if self.front:
            summary |= {"front": list(self.front), "speedup": self.speedup}
        if self.members:
            summary["ensemble"] = {"size": len(self.members), "mean": {}, "std": {}}
            for name in ("train", "valid"):
                errors = [getattr(member, name) for member in self.members]
                spread = (None, None) if None in errors else mean_and_deviation(errors)
                summary["ensemble"]["mean"][name], summary["ensemble"]["std"][name] = map(_plain, spread)
        return summary


def _plain(errors: Errors | None) -> dict[str, float | None] | None:
    return None if errors is None else asdict(errors)
