"""A module's parameter as factors, on PyTorch's own parametrization mechanism."""

import weakref
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.utils.weak import WeakIdKeyDictionary

from tnmlip.errors import InputError
from tnmlip.lowrank import Parametrization, Point
from tnmlip.lowrank.base import as_numpy

Module = TypeVar("Module", bound=nn.Module)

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


def factorize(module: Module, name: str, parametrization: Parametrization) -> Module:
    """Replace a parameter by the factors of its decomposition, and return the module.

    The parameter stays readable under its name, and can be assigned to. Call this before making the optimiser, and
    before loading a `state_dict` of a factorized module.

    Args:
        name: Such as "weight", or "layers.0.weight".
        parametrization: Any format of `tnmlip.lowrank`.
    """
    tensor = dense_parameter(module, name, parametrization)
    install(module, name, parametrization, parametrization.decompose(as_numpy(tensor)))
    return module


def unfactorize(module: Module, name: str | None = None) -> Module:
    """Turn one factorized parameter, or all, back into a plain one, as a host code's export expects it."""
    found = {
        own: (owner, attribute) for own, owner, attribute, _ in _factorized(module) if name in (None, own)
    }
    if name is not None and not found:
        raise InputError(f"{name!r} is not factorized; give the name that `factorize` was given, or none")
    for owner, attribute in found.values():
        # Copies of a module share the class that PyTorch made for it, from which removing deletes the property.
        kind = type(owner)
        owner.__class__ = type(kind.__name__, kind.__bases__, dict(vars(kind)))
        with torch.enable_grad():
            parametrize.remove_parametrizations(owner, attribute)
    return module


def augment(module: nn.Module) -> bool:
    """Raise each `AugmentedSkeleton` by one step, and say whether any rose. `RiemannianAdam` does it by itself.

    The new directions are those of the gradients since the last step, so call it after some backward passes.
    """
    growing = [chain for *_, chain in _factorized(module) if chain[0].is_growing and chain[0].passes]
    for chain in growing:
        chain[0].grow([getattr(chain, f"original{k}") for k in range(chain.ntensors)])
    return bool(growing)


def dense_parameter(module: nn.Module, name: str, kind: Parametrization) -> nn.Parameter:
    """The parameter of that name, once it is known that the format can hold it."""
    parameters = dict(module.named_parameters(remove_duplicate=False))
    if any(own == name for own, *_ in _factorized(module)):
        raise InputError(f"{name!r} is factorized already; call `unfactorize` on it first")
    if name not in parameters:
        raise InputError(
            f"the module has no parameter {name!r}; it has {', '.join([*parameters][:20]) or 'none'}"
        )
    if not isinstance(kind, Parametrization):
        raise InputError(f"{name}: {kind!r} is no format; give one such as Skeleton(rank=2)")
    if not parameters[name].is_floating_point():
        raise InputError(f"{name} holds {parameters[name].dtype}; only real numbers can be factorized")
    try:
        kind.check(tuple(parameters[name].shape))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return parameters[name]


def install(module: nn.Module, name: str, kind: Parametrization, point: Point) -> None:
    """Put that point in the parameter's place."""
    path, _, attribute = name.rpartition(".")
    owner = module.get_submodule(path)
    parametrize.register_parametrization(
        owner, attribute, Factorized(kind, point, getattr(owner, attribute).device)
    )


def _factorized(module: nn.Module) -> list[tuple[str, Any, str, Any]]:
    """The full name of each factorized parameter, its module, its name there, and its list of parametrizations."""
    return [
        (f"{path}.{attribute}".lstrip("."), owner, attribute, chain)
        for path, owner in module.named_modules()
        if parametrize.is_parametrized(owner)
        for attribute, chain in owner.parametrizations.items()
        if isinstance(chain[0], Factorized)
    ]
