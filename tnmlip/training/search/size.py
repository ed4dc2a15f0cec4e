"""What the user asked for with method, rank and keep, checked before any work."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import ceil
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from tnmlip.adapter import Block, Potential
from tnmlip.errors import InputError
from tnmlip.lowrank import Parametrization
from tnmlip.lowrank.base import footprint
from tnmlip.lowrank.methods import check_method, make, takes_matrix_folding
from tnmlip.model.factors import Formats, space_of
from tnmlip.training.search.budget import LARGEST_SEARCH

Rank: TypeAlias = int | str | Sequence[int] | Sequence[Sequence[int]]
"""5, (4, 8, 4), one such tuple for each block, or text: "4,8,4", "2/2/1", "auto"."""

FLAT_METHODS = ("mf", "tf", "tucker")
"""What is tried first when no method is named. Their manifolds reach the same tensors by other paths."""
FURTHER_METHODS = ("cp", "sparse", "mf+sparse")
PAIR_NETWORKS = ("ima,jna->ijmn", "ijma,mna->ijmn", "ia,ja,amn->ijmn")
"""For blocks of centre, neighbour, function and basis: centre and function against the rest; a rank for each
function; and curves that a number for each element mixes."""
PAIR_AXES = ("centre", "neighbour")
AUTO_KEEP = 0.8
"""The paper counts a rank as compression only if it saves at least a fifth."""
DEFAULT_KEEP = 0.5


def radial_blocks(potential: Potential) -> dict[str, Block]:
    return {name: block for name, block in potential.blocks.items() if block.radial}


def block_format(method: str, rank: tuple[int, ...], block: Block, **options: int | None) -> Parametrization:
    if block.by_element:
        return make("mf", min(rank[0], *block.shape))
    return make(method, rank, block.folding if takes_matrix_folding(method) else None, **options)


def formats_for(
    potential: Potential,
    method: str,
    ranks: Iterable[tuple[int, ...]],
    options: Mapping[str, int | None] | None = None,
) -> Formats:
    """The method at these ranks, one tuple for each radial block."""
    blocks = zip(radial_blocks(potential).items(), ranks, strict=True)
    return {name: block_format(method, rank, block, **options or {}) for (name, block), rank in blocks}


def stored(potential: Potential, formats: Formats) -> int:
    """The numbers that the radial blocks store."""
    blocks = radial_blocks(potential).items()
    return sum(formats[name].stored(block.shape) if name in formats else block.size for name, block in blocks)


@dataclass(frozen=True)
class Size:
    """Either `formats` is settled, or some of `methods` and their ranks are to be chosen within `budget`.

    Attributes:
        least_loss: Choose by held-out loss among all ranks within the budget, not just the largest.
        tolerance: Choose the smallest ranks whose error rises by at most this fraction.
        options: MFRA's.
        is_open: Whether the user named no method.
    """

    formats: Formats | None
    methods: tuple[str, ...] = ()
    budget: float = 0.0
    least_loss: bool = False
    tolerance: float | None = None
    options: Mapping[str, int | None] = field(default_factory=dict)
    is_open: bool = field(default=False, repr=False)

    def methods_to_try(self, potential: Potential) -> tuple[str, ...]:
        """`methods`, and more if the user named none."""
        has_pairs = all(
            block.by_element or (block.axes[:2] == PAIR_AXES and len(block.axes) == 4)
            for block in radial_blocks(potential).values()
        )
        return self.methods + (FURTHER_METHODS + PAIR_NETWORKS * has_pairs) * self.is_open

    @property
    def fills_budget(self) -> bool:
        """Whether only each method's largest ranks within the budget are of interest."""
        return not self.least_loss and self.tolerance is None


def parse_size(
    potential: Potential,
    method: str | None,
    rank: Rank | None,
    keep: float | None,
    tolerance: float | None = None,
    options: Mapping[str, int | None] | None = None,
    *,
    is_new: bool = False,
) -> Size:
    """Raise `InputError` for anything that cannot be attained."""
    options = {name: value for name, value in (options or {}).items() if value is not None}
    if method is not None:
        check_method(method)
    if options:
        if method != "mfra":
            raise InputError("--mfra-start, --mfra-increment and --mfra-interval need --method mfra")
        make(method, max(options.get("start_rank") or 1, 1), None, **options)
    if keep is not None and not (isinstance(keep, Real) and 0 < keep <= 1):
        raise InputError(f"--keep is {keep!r}; give the fraction of radial parameters to keep, such as 0.5")
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 <= tolerance < float("inf")):
        raise InputError(f"--tolerance is {tolerance!r}; give the allowed rise in error, such as 0.02")

    blocks, automatic = radial_blocks(potential), isinstance(rank, str) and rank.strip().lower() == "auto"
    if tolerance is not None and rank is not None:
        raise InputError("--tolerance chooses the rank; leave out --rank")
    if is_new and method is rank is keep is None and potential.prefers_low_rank:
        spare = LARGEST_SEARCH - (potential.parameter_count - stored(potential, {}))
        if potential.parameter_count > LARGEST_SEARCH and spare > 0:
            return Size(None, ("tucker",), spare)
    if method in (None, "dense") and rank is None and tolerance is None and keep in (None, 1):
        return Size({})
    if method == "dense":
        raise InputError("--method dense takes no --rank, --keep or --tolerance; choose another method")
    if not blocks:
        raise InputError(f"the potential {potential.name} has no radial block, so it can only be dense")
    dense = stored(potential, {})

    if rank is not None and not automatic:
        ranks = _ranks_by_block(rank, list(blocks))
        method = method or _method_for(ranks, blocks)
        formats = formats_for(potential, method, ranks.values(), options)
        space_of(potential, formats)
        if keep is not None and stored(potential, formats) > keep * dense:
            raise InputError(
                f"{method} at that rank stores {stored(potential, formats)} of {dense} radial parameters, "
                f"which is more than --keep {keep:g}; leave one of the two out"
            )
        return Size(formats)

    keep = keep or (AUTO_KEEP if automatic else 1.0 if tolerance is not None else DEFAULT_KEEP)
    least = {
        each: ceil(sum(footprint(block_format(each, (1,), block), block.shape) for block in blocks.values()))
        for each in ([method] if method else FLAT_METHODS)
    }
    methods = tuple(each for each, count in least.items() if count <= keep * dense)
    if not methods:
        smallest = min(least, key=least.__getitem__)
        raise InputError(
            f"--keep {keep:g} cannot be attained: {smallest} at rank 1 still stores {least[smallest]} of {dense} "
            f"radial parameters ({least[smallest] / dense:.3f}); keep more"
            + (", or try tf" if method else "")
        )
    return Size(None, methods, keep * dense, automatic, tolerance, options, is_open=method is None)


def _ranks_by_block(rank: Rank, names: list[str]) -> dict[str, tuple[int, ...]]:
    ranks: list[tuple[int, ...]]
    if isinstance(rank, str):
        if not re.fullmatch(r"[0-9]{1,9}([,/][0-9]{1,9})*", text := "".join(rank.split())):
            raise InputError(f"--rank is {rank!r}; give whole numbers such as 5, 4,8,4 or 2/2/1, or auto")
        ranks = [tuple(map(int, part.split(","))) for part in text.split("/")]
    else:
        items = _as_tuple(rank)
        ranks = [_as_tuple(each) for each in items] if any(map(np.iterable, items)) else [items]
    if not 0 < len(ranks) <= len(names):
        raise InputError(
            f"--rank has {len(ranks)} parts, but there are {len(names)} radial blocks ({', '.join(names)}); "
            "give at most one for each; the last serves the rest"
        )
    return dict(zip(names, ranks + ranks[-1:] * (len(names) - len(ranks)), strict=True))


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return tuple(value) if np.iterable(value) else (value,)


def _method_for(ranks: Mapping[str, tuple[int, ...]], blocks: Mapping[str, Block]) -> str:
    """One number is a matrix rank, one for each axis is Tucker's, and otherwise it is a tensor train's."""
    ranks = {name: each for name, each in ranks.items() if not blocks[name].by_element}
    if all(len(each) == 1 for each in ranks.values()):
        return "mf"
    return "tucker" if any(len(ranks[name]) == len(block.shape) for name, block in blocks.items()) else "tf"
