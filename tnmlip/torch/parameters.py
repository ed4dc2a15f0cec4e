"""Replaces a module's parameters by factors, and back."""

from typing import Any, TypeVar

import torch
from torch import nn
from torch.nn.utils import parametrize

from tnmlip.errors import InputError
from tnmlip.lowrank import Parametrization, Point
from tnmlip.lowrank.base import as_numpy
from tnmlip.lowrank.zero import zero_like
from tnmlip.torch.factorized import Factorized

Module = TypeVar("Module", bound=nn.Module)


def factorize(module: Module, name: str, parametrization: Parametrization) -> Module:
    """Replace a parameter by the factors of its decomposition, and return the module.

    The parameter stays readable under its name, and can be assigned to. If several parts of `module` share it, they
    share the factors. Call this before making the optimiser, and before loading a `state_dict` of a factorized module.

    Args:
        name: Such as "weight", or "layers.0.weight".
        parametrization: Any format of `tnmlip.lowrank`.
    """
    if not _is_done_for_a_twin(module, name, parametrization, is_update=False):
        tensor = dense_parameter(module, name, parametrization)
        install(module, name, parametrization, parametrization.decompose(as_numpy(tensor)))
    return module


def adapt(module: Module, name: str, parametrization: Parametrization) -> Module:
    """Freeze a parameter, add to it a trainable update that starts at zero, and return the module.

    The module's output stays exactly as it was. With `Skeleton` this is LoRA. The update can be trained even if the
    parameter was frozen, and other parameters are left as they are. `unfactorize` merges the update into the parameter.

    Args:
        name: Such as "weight", or "layers.0.weight".
        parametrization: The update's format: any of `tnmlip.lowrank`.
    """
    if not _is_done_for_a_twin(module, name, parametrization, is_update=True):
        tensor = dense_parameter(module, name, parametrization)
        install(module, name, parametrization, zero_like(parametrization, as_numpy(tensor)), is_update=True)
        _chains(module)[name].requires_grad_(True)
    return module


def unfactorize(module: Module, name: str | None = None) -> Module:
    """Turn one factorized or adapted parameter, or all, back into a plain one, as a host code's export expects it."""
    chains = _chains(module)
    if name is not None and name not in chains:
        raise InputError(
            f"{name!r} is not factorized; give the name that `factorize` or `adapt` was given, or none"
        )
    for chain in dict.fromkeys(chains.values()) if name is None else [chains[name]]:
        places = _places(module, [own for own, other in chains.items() if other is chain])
        is_trainable = not chain[0].was_frozen and any(factor.requires_grad for factor in chain.parameters())
        with torch.no_grad():
            plain = nn.Parameter(chain(), is_trainable)
        for owner, attribute in places:
            _unshare_class(owner)
            parametrize.remove_parametrizations(owner, attribute)
            setattr(owner, attribute, plain)
    return module


def augment(module: nn.Module) -> bool:
    """Raise each `AugmentedSkeleton` by one step, and say whether any rose. `RiemannianAdam` does it by itself.

    The new directions are those of the gradients since the last step, so call it after some backward passes.
    """
    grown = [chain[0].grow() for chain in _chains(module).values()]
    return any(grown)


def dense_parameter(module: nn.Module, name: str, kind: Parametrization) -> nn.Parameter:
    """The parameter of that name, once it is known that the format can hold it."""
    parameters = dict(module.named_parameters(remove_duplicate=False))
    if name in _chains(module):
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


def install(
    module: nn.Module, name: str, kind: Parametrization, point: Point, *, is_update: bool = False
) -> None:
    """Put that point in the parameter's place, under every name that it has in the module."""
    parameters = dict(module.named_parameters(remove_duplicate=False))
    names, chain = [own for own, each in parameters.items() if each is parameters[name]], None
    for owner, attribute in _places(module, names):
        _unshare_class(owner)
        if chain is None:
            parametrize.register_parametrization(
                owner, attribute, Factorized(kind, point, parameters[name], is_update)
            )
            chain = owner.parametrizations[attribute]
            chain[0].attach(chain)
        else:
            parametrize.register_parametrization(owner, attribute, nn.Identity())
            owner.parametrizations[attribute] = chain


def _is_done_for_a_twin(module: nn.Module, name: str, kind: Parametrization, *, is_update: bool) -> bool:
    """Whether this is a shared parameter that has that format already, as in a loop over all layers."""
    chains = _chains(module)
    if [*chains.values()].count(chains.get(name)) < 2:
        return False
    return chains[name][0].kind == kind and (chains[name][0].base is not None) == is_update


def _chains(module: nn.Module) -> dict[str, Any]:
    """By each name of a factorized parameter, PyTorch's list of its parametrizations, which holds the factors."""
    return {
        f"{path}.{attribute}".lstrip("."): chain
        for path, owner in module.named_modules(remove_duplicate=False)
        if parametrize.is_parametrized(owner)
        for attribute, chain in owner.parametrizations.items()
        if isinstance(chain[0], Factorized)
    }


def _places(module: nn.Module, names: list[str]) -> list[tuple[Any, str]]:
    """The submodule and the attribute behind each name, without repeats."""
    parts = (name.rpartition(".") for name in names)
    return [*dict.fromkeys((module.get_submodule(path), attribute) for path, _, attribute in parts)]


def _unshare_class(owner: nn.Module) -> None:
    """Copies of a parametrized module share the class that PyTorch made for it, and that it is about to change."""
    if parametrize.is_parametrized(owner):
        kind = type(owner)
        owner.__class__ = type(kind.__name__, kind.__bases__, dict(vars(kind)))
