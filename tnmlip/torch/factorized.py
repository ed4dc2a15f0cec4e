"""A module's parameter as factors, on PyTorch's own parametrization mechanism."""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from tnmlip.lowrank import Parametrization, Point
from tnmlip.lowrank.base import as_numpy

_families: Any = WeakIdKeyDictionary()
"""For a tensor's first factor, its `Factorized` and all its factors. An optimiser is given bare parameters."""


class Factorized(nn.Module):
    """Multiplies one parameter's factors out.

    A growing rank has all its columns from the start, so that optimisers and saved states keep their shapes. Those
    beyond `active_rank` are zero in both factors, and so have no gradient.

    Attributes:
        passes: The backward passes since the rank last grew.
    """

    pattern: Tensor | None
    active_rank: Tensor | None

    def __init__(self, kind: Parametrization, start: Point, device: torch.device) -> None:
        super().__init__()
        self.kind, self.shape, self._start = kind, start.shape, [start]
        self.passes, self._gradient = 0, np.zeros(())
        self.register_buffer(
            "pattern", None if start.pattern is None else torch.tensor(start.pattern, device=device)
        )
        grows = type(kind).can_augment is not Parametrization.can_augment
        self.register_buffer("active_rank", torch.tensor(0, device=device) if grows else None)

    def forward(self, *factors: Tensor) -> Tensor:
        dense: Any = self.kind.to_dense(Point(self.shape, factors, self._pattern()))  # type: ignore[arg-type]
        if not torch.compiler.is_compiling() and isinstance(factors[0], nn.Parameter):
            _families[factors[0]] = (
                weakref.ref(self),
                [*map(weakref.ref, factors)],
            )  # a copied module has others
            if dense.requires_grad and self.is_growing:
                dense.register_hook(self._note_gradient)
        return dense

    def right_inverse(self, dense: Tensor) -> list[Tensor]:
        """The factors of a tensor that is assigned to the parameter."""
        point = self._start.pop() if self._start else self.kind.decompose(as_numpy(dense))
        factors = [dense.new_zeros(shape) for shape in self.kind.factor_shapes(self.shape)]
        self.write(factors, point)
        return factors

    def extra_repr(self) -> str:
        return f"{self.kind}, shape={self.shape}"

    def read(self, factors: Sequence[Tensor]) -> Point:
        """The point that these factors hold."""
        columns = ... if self.active_rank is None else (..., slice(int(self.active_rank)))
        return Point(self.shape, tuple(as_numpy(factor)[columns] for factor in factors), self._pattern())

    @torch.no_grad()
    def write(self, factors: Sequence[Tensor], point: Point) -> None:
        """The inverse of `read`."""
        for factor, values in zip(factors, point.factors, strict=True):
            factor.zero_()[tuple(map(slice, values.shape))] = torch.tensor(values).to(factor)
        if self.pattern is not None:
            self.pattern.copy_(torch.tensor(point.pattern))
        if self.active_rank is not None:
            self.active_rank.fill_(point.factors[0].shape[-1])

    @property
    def is_growing(self) -> bool:
        return self.active_rank is not None and int(self.active_rank) < self.kind.ranks(self.shape)[0]

    def grow(self, factors: Sequence[Tensor]) -> None:
        """Add the leading directions of the gradients since the last time, at a length that changes nothing yet."""
        gradient = torch.tensor(self._gradient, device=factors[0].device, dtype=factors[0].dtype)
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.all_reduce(gradient)
        self.write(factors, self.kind.augment(self.read(factors), np.nan_to_num(as_numpy(gradient)), 0.0))
        self.passes, self._gradient = 0, np.zeros(())

    def _note_gradient(self, gradient: Tensor) -> None:
        if not gradient.requires_grad:  # else this pass is for forces, and not of the loss
            self.passes, self._gradient = self.passes + 1, self._gradient + as_numpy(gradient)

    def _pattern(self) -> Any:
        return None if self.pattern is None else self.pattern.cpu().numpy()


def family_of(parameter: Tensor) -> tuple[Factorized, list[Tensor]] | None:
    """If this is the first factor of a tensor, its `Factorized` and all its factors."""
    owner, factors = _families.get(parameter, (lambda: None, ()))
    return None if owner() is None else (owner(), [factor() for factor in factors])
