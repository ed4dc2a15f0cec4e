"""`scan_ranks`: loss against parameter count."""

import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from tnmlip.adapter import Potential
from tnmlip.data import Source
from tnmlip.errors import FitError
from tnmlip.files import PathLike
from tnmlip.lowrank.methods import METHODS, check_method
from tnmlip.model import Errors, Model
from tnmlip.model.factors import Factors
from tnmlip.model.parameters import spell_ranks
from tnmlip.model.sums import LARGEST_MATRIX
from tnmlip.training.diagnostics import check_data
from tnmlip.training.inputs import Species, new_inputs
from tnmlip.training.options import FitOptions
from tnmlip.training.plan import Stage, run_stages
from tnmlip.training.ranks_plot import plot_scan
from tnmlip.training.running.runner import Interrupted
from tnmlip.training.search.formats import FormatSearch, Trials, stand_in
from tnmlip.training.search.size import FLAT_METHODS, Size, block_format, radial_blocks, stored
from tnmlip.training.search.strength import Strength, first_draft
from tnmlip.training.work import LEG, working

_NAMES = "|".join([*METHODS, "[+]"])
_METHOD = re.compile(f"(?!,)(?:(?:{_NAMES})+(?=,|$)|[^>]+>[^,]+|[^,]+)")  # a network has commas of its own


@dataclass(frozen=True)
class RankScan:
    """Models of many sizes, with their errors on frames that they were not fitted to.

    Attributes:
        trials: The dense fit, then each method by rising size.
        held_out: "valid", or "inner split" when a quarter of the training frames was set aside.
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
    species: Species = None,
    potential: str | type[Potential] | None = None,
    cutoff: float | None = None,
    methods: Iterable[str] = FLAT_METHODS,
    **options: Any,
) -> RankScan:
    """Fit a dense model, then truncate and briefly refit it at up to eight sizes of each method.

    The arguments are those of `fit`, but each refit takes 12 steps unless `max_iter` is given.
    """
    methods = _METHOD.findall(methods) if isinstance(methods, str) else list(methods)
    for method in methods:
        check_method(method)
    methods = [method for method in dict.fromkeys(methods) if method != "dense"]
    shared, form = FitOptions.split(options | {"potential": potential, "cutoff": cutoff})
    settings = FitOptions.of(shared | {"guard": "off"})
    inputs = new_inputs(data, valid, species, form, settings)
    budget, blocks = stored(inputs.potential, {}), radial_blocks(inputs.potential)
    with working(inputs, settings) as work:
        check_data(work)
        search, start = FormatSearch(work, Size(None, least_loss=True)), first_draft(work)
        if inputs.valid:
            search.sample, search.held_out = inputs.data, inputs.valid
        if not work.budget.affords_search({}):
            start = start.at(Factors.decomposed(inputs.potential, stand_in(work, {}), start.factors.arrays))
            budget = min(budget, LARGEST_MATRIX)
        first = Stage("first steps", search.sample, [], LEG)
        dense_fit = Stage("dense fit", search.sample, [Strength(work, search.sample).choose])
        try:
            draft, (leg,), _ = run_stages(work, [first, dense_fit], start)
            trials = Trials(search, draft)
            for method in () if leg.is_interrupted else methods:
                for rung in trials.rungs(method, budget):
                    trials.advance(trials.candidate(method, rung), settings.max_iter or 2 * LEG)
        except Interrupted as stopped:
            leg = stopped.optimized
        if leg.is_interrupted:
            raise FitError("the scan was interrupted")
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
