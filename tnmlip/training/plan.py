"""Every decision of a fit that can be taken before it begins, and the numbers that steer the rest.

A fit *scouts* first: short legs on a sample, which find the prior's strength and the model's holes. It then brings
the model into its formats, and goes on with all frames.
"""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from tnmlip.data import Dataset
from tnmlip.data.sampling import can_be_held_out, sample_frames
from tnmlip.lowrank import AugmentedSkeleton
from tnmlip.lowrank.ladder import Rung, even_ladder
from tnmlip.lowrank.methods import takes_matrix_folding
from tnmlip.model.factors import Formats, storage_of
from tnmlip.optimize import LevenbergMarquardt
from tnmlip.training.inputs import Inputs
from tnmlip.training.options import FitOptions
from tnmlip.training.search.budget import LARGEST_SEARCH, Budget
from tnmlip.training.search.size import Size, block_format, formats_for, radial_blocks, stored

SEARCH_ATOMS = 15_000
"""The size of the scouts' sample. What they settle hardly depends on the amount of data."""
_TAUGHT_FEWER = 4  # times, where labels have no noise to average out
LEG = 5
"""Steps of Levenberg-Marquardt between two looks at the prior and the holes, and in a trial of a format."""
SCOUTING_LEGS = 4
"""At most, and as many repairs. The main fit keeps one part in that many of its iterations in hand for those."""
FIRST_STRENGTH = 3e-3
"""A weak prior lets the first steps find a good minimum."""
FAINT_STRENGTH = 1e-10
"""For a model's own labels, which have no noise to learn by heart."""
NEGLIGIBLE = 0.05
"""A fit has converged once a leg gains less than this much of what it cannot mend: the gap between its held-out and
its training loss, or a teacher's own error."""
FOLDS = 5
"""One frame in that many is held out, to judge by."""


@dataclass(frozen=True)
class Plan:
    """How one member is fitted.

    Attributes:
        size: Its formats, or what they are to be chosen from.
        scout: The formats in which it scouts. None if those that `size` allows must race first.
        scouts: Whether it scouts at all.
        sample: The frames that it scouts on.
        held_out: The frames that judge formats of unlike size, or None where their loss can.
        strength: The prior's, at first.
        tunes: Whether that is to be tuned.
        restarts: Whether the main fit begins at the random start, as the paper's own methods do.
    """

    size: Size
    scout: Formats | None
    scouts: bool
    sample: Dataset
    held_out: Dataset | None
    strength: float
    tunes: bool
    restarts: bool


def make_plan(inputs: Inputs, options: FitOptions, size: Size, budget: Budget) -> Plan:
    """It fits nothing."""
    size, given = _settled_if_plain(inputs, size), given_strength(inputs, options)
    formats, is_new = size.formats or {}, not inputs.is_fitted
    needs_dense = size.formats is None or any("sparse" in kind.method for kind in formats.values())
    # Scouting ends at the final rank, which would leave nothing to grow.
    grows = any(isinstance(kind, AugmentedSkeleton) for kind in formats.values())
    is_papers = grows or options.optimizer not in (None, LevenbergMarquardt.name)
    restarts = is_new and is_papers and not needs_dense

    scout: Formats | None = storage_of(formats)
    if not is_new:
        scout = scout if size.formats is inputs.start.formats else {}
    elif budget.affords_search({}):  # a dense fit has fewer bad minima, so its truncation is the best start
        scout = {} if needs_dense or (given != 0 and not restarts) else scout
    elif size.formats is None:
        scout = None
    elif given is None and not budget.affords_search(formats):
        scout = stand_in(inputs, formats, budget)

    is_affordable = scout is None or budget.affords_lm(scout)
    tunes = given is None and is_affordable
    truncates = scout == {} and size.formats != {} and (is_new or is_affordable)
    starts_gently = is_new and given != 0 and is_affordable and not restarts
    first = FIRST_STRENGTH if is_new or tunes else 0.0  # a model has its own regularity
    fitted, held_out = inputs.data, None
    if size.formats is None and size.least_loss:  # the best rank rises with the data, so all of it counts
        fitted, held_out = inner_split(inputs.data, stream(options.seed, "split"))
    atoms = SEARCH_ATOMS // (_TAUGHT_FEWER if inputs.is_taught and budget.is_small({}) else 1)
    return Plan(
        size,
        scout,
        scouts=not inputs.is_taught
        and (tunes or truncates or starts_gently or (options.is_guarded and options.heats)),
        sample=sample_frames(fitted, atoms) if held_out is None or scout is None else fitted,
        held_out=held_out,
        strength=first if given is None else given,
        tunes=tunes,
        restarts=restarts,
    )


def given_strength(inputs: Inputs, options: FitOptions) -> float | None:
    """The prior's, or None if it is to be found."""
    strength = options.strength(inputs.potential)
    return FAINT_STRENGTH if strength is None and inputs.is_taught else strength


def stream(seed: int, purpose: str) -> np.random.Generator:
    """Each purpose has its own random numbers, so that none depends on how many another drew."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def inner_split(data: Dataset, rng: np.random.Generator) -> tuple[Dataset, Dataset]:
    """Frames to fit and frames to judge by. Every pair of elements that share a frame stays among the first."""
    seen: set[tuple[int, int]] = set()
    spare, judges = [], can_be_held_out(data)
    for index in rng.permutation(len(data)):
        elements = set(data[index].numbers.tolist())
        pairs = {(first, second) for first in elements for second in elements}
        if pairs <= seen and judges[index]:
            spare.append(index)
        elif judges[index]:
            seen |= pairs
    held = np.isin(np.arange(len(data)), spare[: max(1, round(len(data) / FOLDS))])
    return (data[~held], data[held]) if held.any() else (data, data)


def even_rungs(inputs: Inputs, method: str, room: float) -> list[Rung]:
    """The method's even ranks within that many radial parameters, by rising size."""
    blocks = radial_blocks(inputs.potential).values()
    return even_ladder(
        [block_format(method, (1,), each) for each in blocks], [each.shape for each in blocks], room
    )


def _settled_if_plain(inputs: Inputs, size: Size) -> Size:
    """One matrix has no choice of ranks but the largest."""
    if size.formats is not None or not size.fills_budget:
        return size
    potential, method = inputs.potential, size.methods[0]
    is_alone = len(size.methods_to_try(potential)) == len(radial_blocks(potential)) == 1
    if not (is_alone and takes_matrix_folding(method)):
        return size
    ranks = even_rungs(inputs, method, size.budget)[-1].ranks
    return replace(size, formats=formats_for(potential, method, ranks, size.options))


def stand_in(inputs: Inputs, formats: Formats, budget: Budget) -> Formats:
    """Smaller formats, in which a model that is too large can still find its prior's strength."""
    potential = inputs.potential
    rungs = even_rungs(inputs, "tucker", min(LARGEST_SEARCH / 2, stored(potential, formats)))
    smaller = formats_for(potential, "tucker", rungs[-1].ranks) if rungs else formats
    return smaller if budget.affords_search(smaller) else storage_of(formats)
