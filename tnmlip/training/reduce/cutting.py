"""One stage of pruning: the smaller potential, in formats like the model's."""

from typing import Any

import numpy as np

from tnmlip.adapter import Block, Potential
from tnmlip.data import Dataset
from tnmlip.errors import FitError, InputError
from tnmlip.lowrank import Sum
from tnmlip.lowrank.algebra import solve_semidefinite
from tnmlip.memory import memory_limit
from tnmlip.model import Model
from tnmlip.model.factors import Factors, Formats
from tnmlip.terms import CHARGES
from tnmlip.training.reduce.saliency import Surgeon
from tnmlip.training.reduce.truncation import RIDGE
from tnmlip.training.search.size import block_format, radial_blocks
from tnmlip.training.work import Draft, Work


def cut_down(work: Work, draft: Draft, sample: Dataset, cost: float, final_cost: float) -> Model:
    """Drop weights down to that cost on `sample`. The other weights adjust, and the radial functions stay."""
    potential, model = work.potential, Model(work.potential, draft.factors)
    names = [name for name, block in potential.blocks.items() if block.by_element or not block.radial]
    names = [name for name in names if name != CHARGES]
    vector, columns = potential.flatten(model.arrays), np.flatnonzero(potential.mask(names))
    if (needed := 5 * 8 * len(columns) ** 2) > memory_limit():
        raise InputError(f"pruning {len(columns)} weights needs {needed / 1e9:.1f} GB, more than there is")
    problem: Any = work.problem(work.inputs.data, draft)
    _, gradient, matrix = problem.normal_equations(model.arrays, names)
    linear = potential.mask([name for name in names if potential.blocks[name].linear])[columns]
    scales = np.sqrt(np.maximum(matrix.diagonal(), 1e-24 * matrix.diagonal().max()))
    matrix /= np.outer(scales, scales)
    np.fill_diagonal(matrix, 1 + np.where(linear, 1e-10, RIDGE))
    inverse = solve_semidefinite(matrix, np.eye(len(columns)))
    if not np.isfinite(inverse).all():
        raise FitError("the model's derivatives are not finite; look for outliers with `tnmlip inspect`")
    minimum = vector[columns] * scales - inverse @ (gradient / scales)
    surgeon = Surgeon(columns, minimum, inverse, potential.costs(sample))
    surgeon.cut_to(cost, final_cost)
    vector[columns] = surgeon.values / scales
    try:
        smaller, arrays = potential.without(potential.unflatten(vector), columns[~surgeon.live])
    except InputError:  # nothing would be left
        return model
    # A part of a low-rank tensor has no higher ranks. Where no SVD finds its factors, it stays dense for now.
    formats = like_formats(model, smaller)
    is_exact = all(kind.decomposes_exactly(arrays[name].shape) for name, kind in formats.items())
    return Model(smaller, Factors.decomposed(smaller, formats if is_exact else {}, arrays))


def like_formats(model: Model, potential: Potential) -> Formats:
    """The model's formats, at the highest ranks up to its own that the blocks of a pruned potential allow."""

    def lowered(kind: Any, before: Block, block: Block) -> Any:
        if isinstance(kind, Sum):
            return Sum(*(lowered(part, before, block) for part in kind.parts))
        like: Any = block_format("mf" if kind.method == "mfra" else kind.method, (1,), block)
        return like.with_rank(
            like._attainable_below(like.folded_shape(block.shape), kind.ranks(before.shape))
        )

    blocks = ((name, block) for name, block in radial_blocks(potential).items() if name in model.ranks)
    return {
        name: lowered(model.factors.formats[name], model.potential.blocks[name], block)
        for name, block in blocks
    }
