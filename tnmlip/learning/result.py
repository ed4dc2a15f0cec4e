"""What `learn` returns, and its page."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tnmlip.data import Dataset
from tnmlip.model import Errors, Model
from tnmlip.reporting.markup import element, shown, table

STOPS = {
    "converged": "two rounds in a row taught the model next to nothing",
    "tolerance": "the force error on new frames is within the tolerance",
    "size": "more labels would not reach the tolerance, since the model's size or the labeller's noise limits it; "
    "try a larger model, such as with --resume --size medium",
    "exhausted": "every frame has its label",
    "labels": "the labels are used up",
    "waiting": "it waits for outputs",
}


@dataclass(frozen=True)
class LearnResult:
    """A model, its labels, and how far to trust it.

    Attributes:
        model: None while the run waits for files.
        labels: All that the labeller gave, the test frames too. `data` is their file.
        stop: "converged", "tolerance", "size", "exhausted", "labels" or "waiting".
        rounds: For each, its "labels" so far, the force errors on its new typical frames "before" and "after" they
            were fitted in eV/Å, how many of its runs "failed", and the "seconds" that its parts took.
        test: The errors on typical frames that no fit has seen.
        waiting: The folders that still lack an output.
        situations: For each, such as "hop", its "labels", and the "force_rmse" of its test frames if it has any.
    """

    model: Model | None
    labels: Dataset
    data: Path
    stop: str
    rounds: tuple[dict[str, Any], ...]
    test: Errors | None = None
    not_explored: tuple[str, ...] = ()
    waiting: tuple[Path, ...] = ()
    situations: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def stability(self) -> str | None:
        """The last fit's verdict, in words."""
        return self.model.record.get("stability") if self.model else None

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "labels": len(self.labels),
            "data": str(self.data),
            "test": self.test and asdict(self.test),
            "situations": self.situations,
            "stop": self.stop,
            "stop_reason": STOPS[self.stop],
            "stability": self.stability,
            "not_explored": list(self.not_explored),
            "waiting": list(map(str, self.waiting)),
            "rounds": list(self.rounds),
        }

    def facts(self) -> dict[str, str]:
        """In words, for the terminal and the page."""
        facts = {"stopped": STOPS[self.stop], "labels": f"{len(self.labels)}, in {self.data}"}
        for kind, each in sorted(self.situations.items()):
            error = f", with {1000 * each['force_rmse']:.1f} meV/Å in the test" if each["force_rmse"] else ""
            facts[f"  {kind}"] = f"{each['labels']}{error}"
        if self.test:
            energy, force = (1000 * (each or 0.0) for each in (self.test.energy_rmse, self.test.force_rmse))
            facts["test errors"] = (
                f"{energy:.2f} meV/atom and {force:.1f} meV/Å, on frames that no fit has seen"
            )
        if self.stability:
            facts["stability"] = self.stability
        return facts | ({"not explored": "; ".join(self.not_explored)} if self.not_explored else {})

    def page_parts(self) -> Iterator[str]:
        """The learning curve."""
        yield table([], (self.facts() | {"labels": str(len(self.labels))}).items(), left=2)
        rounds = [each for each in self.rounds if each["before"]]
        figure = Figure(figsize=(6, 3.6), layout="constrained")
        panel, labels = figure.subplots(), [each["labels"] for each in rounds]
        for key in ("before", "after"):
            panel.semilogy(
                labels, 1000 * np.array([each[key] for each in rounds]), "o-", label=f"{key} they were fitted"
            )
        panel.set(xlabel="labels", ylabel="force error, meV/Å")
        panel.legend()
        note = "The error on each round's new typical frames. Where the two curves meet, further labels teach little."
        yield from shown(figure if rounds else None, "Learning curve", note)
        yield element("h2", "Where the time went")
        parts = ("exploring", "labelling", "fitting")
        rows = [
            [k, each["labels"], *(f"{each['seconds'].get(part, 0):.1f}" for part in parts)]
            for k, each in enumerate(self.rounds)
        ]
        yield table(["Round", "Labels", *(f"{part.capitalize()}, s" for part in parts)], rows, left=0)
