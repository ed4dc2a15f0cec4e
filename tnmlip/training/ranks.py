"""`scan_ranks`: loss against parameter count."""

import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from tnmlip.adapter import Potential
from tnmlip.data import Source
from tnmlip.errors import FitError
from tnmlip.files import PathLike
from tnmlip.lowrank.methods import METHODS, check_method
from tnmlip.model import Errors, Model
from tnmlip.model.model import spell_ranks
from tnmlip.model.shard import Weights
from tnmlip.training.inputs import new_inputs
from tnmlip.training.options import FitOptions
from tnmlip.training.ranks_plot import plot_scan
from tnmlip.training.running.progress import Callback
from tnmlip.training.running.runner import Interrupted
from tnmlip.training.search.budget import LARGEST_MATRIX
from tnmlip.training.search.size import FLAT_METHODS, Size, block_format, radial_blocks, stored
from tnmlip.training.search.stages import begin_trials, choose_strength
from tnmlip.training.search.starts import first_steps
from tnmlip.training.search.trials import Trials, inner_split
from tnmlip.training.stages import add_prior, check_data
from tnmlip.training.state import first_state

_ITERATIONS = (40, 10)  # of the dense fit, and of each refit
_NAMES = "|".join([*METHODS, "[+]"])
_METHOD = re.compile(f"(?!,)(?:(?:{_NAMES})+(?=,|$)|[^>]+>[^,]+|[^,]+)")  # a network has commas of its own


@dataclass(frozen=True)
class RankScan:
    """Models of many sizes, with their errors on frames that they were not fitted to.

    Attributes:
        trials: The dense fit, then each method by rising size.
        held_out: "valid", or "inner split" when a fifth of the training frames was set aside.
        singular_values: Of the dense fit, by method and block: one list for each unfolding.
    """

    trials: tuple[tuple[Model, Errors], ...]
    held_out: str
    prior: float
    singular_values: dict[str, dict[str, list[list[float]]]]

    def plot(self, path: PathLike) -> None:
        """Draw the losses and the singular values into a .png, .svg or .pdf file."""
        plot_scan(self.summary(), path)

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        rows = [
            {"method": model.method, "rank": spell_ranks(model.ranks), "parameters": asdict(model.counts)}
            | {"held_out": asdict(errors)}
            for model, errors in self.trials
        ]
        return {
            "held_out": self.held_out,
            "prior": self.prior,
            "trials": rows,
            "singular_values": self.singular_values,
        }


def scan_ranks(
    data: Source,
    *,
    valid: Source | float | None = None,
    species: str | Iterable[str] | None = None,
    potential: str | type[Potential] | None = None,
    cutoff: float | None = None,
    methods: Iterable[str] = FLAT_METHODS,
    max_iter: int | None = None,
    prior: str | float = "auto",
    trust_units: bool = False,
    seed: int = 0,
    energy_weight: float = Weights.energy,
    force_weight: float = Weights.force,
    stress_weight: float = Weights.stress,
    threads: int | None = None,
    scheduler: Any = None,
    callback: Callback | None = None,
    **options: Any,
) -> RankScan:
    """Fit a dense model, then truncate and briefly refit it at up to eight sizes of each method.

    The arguments are those of `fit`, but `max_iter` is by default 40 for the dense fit and 10 for each refit.
    """
    methods = _METHOD.findall(methods) if isinstance(methods, str) else list(methods)
    for method in methods:
        check_method(method)
    methods = [method for method in dict.fromkeys(methods) if method != "dense"]
    weights = Weights(energy_weight, force_weight, stress_weight)
    settings = FitOptions(
        weights, prior, seed, max_iter, threads, scheduler, callback, trust_units=trust_units
    )
    inputs = new_inputs(data, valid, species, potential, cutoff, options, settings)
    budget, blocks = stored(inputs.potential, {}), radial_blocks(inputs.potential)
    with first_state(inputs, settings, Size(None)) as state:
        split = (inputs.data, inputs.valid) if inputs.valid else inner_split(inputs.data, state.rng)
        try:
            for stage in (
                check_data,
                add_prior,
                partial(begin_trials, split=split),
                first_steps,
                choose_strength,
            ):
                state = stage(state)
            budget = budget if state.budget.affords_lm({}) else min(budget, LARGEST_MATRIX)
            trials = Trials(state, *(_ITERATIONS if max_iter is None else (max_iter, max_iter)))
            tried = [
                trials.tried(trials.candidate(method, rung))
                for method in methods
                for rung in trials.rungs(method, budget)
            ]
        except Interrupted:
            raise FitError("the scan was interrupted") from None
    dense = trials.dense.model.arrays
    spectra = {
        method: {
            name: [
                values.tolist() for values in block_format(method, (1,), block).singular_values(dense[name])
            ]
            for name, block in blocks.items()
        }
        for method in methods
    }
    return RankScan(
        (trials.dense, *tried), "valid" if inputs.valid else "inner split", state.strength or 0.0, spectra
    )
