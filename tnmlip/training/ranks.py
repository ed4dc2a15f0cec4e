"""`scan_ranks`: loss against parameter count."""

import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

from tnmlip.adapter import Potential
from tnmlip.data import Source
from tnmlip.errors import FitError
from tnmlip.files import PathLike
from tnmlip.lowrank.methods import METHODS, check_method
from tnmlip.model import Errors, Model
from tnmlip.model.model import spell_ranks
from tnmlip.model.shard import Weights
from tnmlip.training.diagnostics import check_data
from tnmlip.training.inputs import new_inputs
from tnmlip.training.member import Member
from tnmlip.training.options import FitOptions
from tnmlip.training.plan import make_plan, stand_in
from tnmlip.training.ranks_plot import plot_scan
from tnmlip.training.running.progress import Callback
from tnmlip.training.running.runner import Interrupted
from tnmlip.training.search.budget import LARGEST_MATRIX
from tnmlip.training.search.formats import Trials
from tnmlip.training.search.size import FLAT_METHODS, Size, block_format, radial_blocks, stored
from tnmlip.training.work import working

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
        weights, prior, seed, max_iter, threads, scheduler, callback, guard="off", trust_units=trust_units
    )
    inputs = new_inputs(data, valid, species, potential, cutoff, options, settings)
    budget, blocks = stored(inputs.potential, {}), radial_blocks(inputs.potential)
    dense_steps, trial_steps = _ITERATIONS if max_iter is None else (max_iter, max_iter)
    with working(inputs, settings) as work:
        check_data(work)
        plan = make_plan(inputs, settings, Size(None, least_loss=True), work.budget)
        plan = replace(plan, sample=inputs.data, held_out=inputs.valid) if inputs.valid else plan
        if plan.scout is None:
            plan, budget = replace(plan, scout=stand_in(inputs, {}, work.budget)), min(budget, LARGEST_MATRIX)
        try:
            (member := Member(work, plan)).scout()
            draft = work.refit("dense fit", plan.sample, member.draft, dense_steps)
            trials = Trials(work, plan, draft)
            for method in methods:
                for rung in trials.rungs(method, budget):
                    trials.advance(trials.candidate(method, rung), trial_steps)
        except Interrupted:
            raise FitError("the scan was interrupted") from None
        points = [draft.factors, *map(trials.point_of, trials.compared)]
        tried = tuple((Model(inputs.potential, each), trials.errors(each)) for each in points)
    dense = draft.factors.arrays
    spectra = {
        method: {
            name: [
                values.tolist() for values in block_format(method, (1,), block).singular_values(dense[name])
            ]
            for name, block in blocks.items()
        }
        for method in methods
    }
    return RankScan(tried, "valid" if inputs.valid else "inner split", draft.strength, spectra)
