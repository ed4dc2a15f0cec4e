"""A module's parameter as factors, on PyTorch's own parametrization mechanism."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakSet

import numpy as np
import torch
from torch import Tensor, nn

from tnmlip.lowrank import Parametrization, Point
from tnmlip.lowrank.base import as_numpy
from tnmlip.lowrank.zero import zero_like

_alive: "WeakSet[Factorized]" = WeakSet()
"""An optimiser is given bare parameters, and finds their formats here."""


class Factorized(nn.Module):
    """Multiplies one parameter's factors out.

    A growing rank has all its columns from the start, so that optimisers and saved states keep their shapes. Those
    beyond `active_rank` are zero in both factors, and so have no gradient.

    Attributes:
        base: For `adapt`, the frozen tensor to which the product is added.
        was_frozen: Whether that tensor's parameter was frozen already.
    """

    base: Tensor | None
    pattern: Tensor | None
    active_rank: Tensor | None

    def __init__(self, kind: Parametrization, start: Point, parameter: Tensor, is_update: bool) -> None:
        super().__init__()
        self.kind, self.shape, self._start, device = kind, start.shape, [start], parameter.device
        self.was_frozen = is_update and not parameter.requires_grad
        self.register_buffer("base", parameter.detach().clone() if is_update else None)
        self.register_buffer(
            "pattern", None if start.pattern is None else torch.tensor(start.pattern, device=device)
        )
        grows = type(kind).can_augment is not Parametrization.can_augment
        self.register_buffer("active_rank", torch.tensor(0, device=device) if grows else None)
        # Its `grad` sums the whole tensor's gradients since the rank last grew.
        self._tap = torch.zeros(self.shape if grows else (), device=device, requires_grad=True)

    def attach(self, chain: nn.Module) -> None:
        """Note the list of parametrizations in which PyTorch keeps the factors."""
        vars(self)["_chain"] = chain  # not as a submodule, since it is this one's parent
        _alive.add(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        _alive.add(self)

    @property
    def factors(self) -> list[Tensor]:
        chain = vars(self)["_chain"]
        return [getattr(chain, f"original{k}") for k in range(chain.ntensors)]

    def forward(self, *factors: Tensor) -> Tensor:
        dense: Any = self.kind.to_dense(Point(self.shape, factors, self.pattern))  # type: ignore[arg-type]
        if self.active_rank is not None and dense.requires_grad and isinstance(factors[0], nn.Parameter):
            if torch.compiler.is_compiling():  # a compiled graph has no hooks
                dense = dense + self._tap.to(dense)
            elif self._is_growing:
                dense.register_hook(self._note_gradient)
        return dense if self.base is None else self.base + dense

    def right_inverse(self, dense: Tensor) -> list[Tensor]:
        """The factors of a tensor that is assigned to the parameter. An update starts again, with that as its base."""
        if self._start:
            point = self._start.pop()
        elif self.base is None:
            point = self.kind.decompose(as_numpy(dense))
        else:
            point = zero_like(self.kind, as_numpy(dense))
            self.base.copy_(dense)
        factors = [dense.new_zeros(shape) for shape in self.kind.factor_shapes(self.shape)]
        self.write(factors, point)
        return factors

    def extra_repr(self) -> str:
        return f"{self.kind}, shape={self.shape}" + (
            "" if self.base is None else ", added to a frozen tensor"
        )

    def read(self) -> Point:
        """The point that the factors hold."""
        columns = ... if self.active_rank is None else (..., slice(int(self.active_rank)))
        pattern = None if self.pattern is None else self.pattern.cpu().numpy()
        return Point(self.shape, tuple(as_numpy(factor)[columns] for factor in self.factors), pattern)

    @torch.no_grad()
    def write(self, factors: Sequence[Tensor], point: Point) -> None:
        """The inverse of `read`."""
        for factor, values in zip(factors, point.factors, strict=True):
            factor.zero_()[tuple(map(slice, values.shape))] = torch.tensor(values).to(factor)
        if self.pattern is not None:
            self.pattern.copy_(torch.tensor(point.pattern))
        if self.active_rank is not None:
            self.active_rank.fill_(point.factors[0].shape[-1])

    def grow(self) -> bool:
        """Add the leading directions of the gradients since the last time, at a length that changes nothing yet.

        Returns:
            Whether there was a gradient, and room to grow.
        """
        if self._tap.grad is None or not self._is_growing:
            return False
        gradient, self._tap.grad = self._tap.grad.to(self.factors[0].device), None
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.all_reduce(gradient)
        finite = np.nan_to_num(as_numpy(gradient), posinf=0.0, neginf=0.0)
        self.write(self.factors, self.kind.augment(self.read(), finite, 0.0))
        return True

    @property
    def _is_growing(self) -> bool:
        return self.active_rank is not None and int(self.active_rank) < self.kind.ranks(self.shape)[0]

    def _note_gradient(self, gradient: Tensor) -> None:
        if not gradient.requires_grad:  # else this pass is for forces, and not of the loss
            self._tap.grad = gradient.to(self._tap) + (0 if self._tap.grad is None else self._tap.grad)


def by_first_factor() -> dict[Tensor | None, Factorized]:
    """Every factorized parameter in this process. A copy that failed half way has no factors."""
    return {getattr(vars(each)["_chain"], "original0", None): each for each in _alive}
