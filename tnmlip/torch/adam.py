"""Adam for modules with factorized parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tnmlip.errors import InputError
from tnmlip.lowrank.base import as_numpy
from tnmlip.lowrank.manifold import Manifold
from tnmlip.torch.factorized import Factorized, by_first_factor

_INTERVAL = 50  # steps between two augmentations, unless the format has its own


class RiemannianAdam(torch.optim.Optimizer):
    """Adam that keeps `FixedRank` and `FixedTTRank` tensors on their manifolds, and lets `AugmentedSkeleton` grow.

    On every other parameter it is `torch.optim.Adam`, whose arguments it takes. On a manifold, the moments are those
    of the gradient's tangent part, entry by entry of the whole tensor. Adam's step is projected on the tangent space
    and then retracted, so it does not depend on how the tensor is split into factors. That work is done on the CPU.
    The factors change continuously, so they can be averaged over steps.

    `foreach` and `fused` only choose among Adam's implementations, and change nothing here. `capturable` and
    `differentiable` are refused.
    """

    def __init__(
        self,
        params: Any,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        decoupled_weight_decay: bool = False,
        foreach: bool | None = None,
        fused: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
    ) -> None:
        if not (min(lr, eps, weight_decay, *betas) >= 0 and max(betas) < 1):
            raise InputError("lr, eps and weight_decay must be at least 0, and the betas from 0 to below 1")
        defaults = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay, "amsgrad": amsgrad}
        defaults |= {"maximize": maximize, "decoupled_weight_decay": decoupled_weight_decay}
        super().__init__(params, defaults | {"capturable": capturable, "differentiable": differentiable})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        for name in ("capturable", "differentiable"):
            if param_group.get(name, self.defaults[name]):
                raise InputError(
                    f"RiemannianAdam cannot be {name}, since it works partly in NumPy; "
                    "use torch.optim.Adam, and a format such as Skeleton"
                )
        super().add_param_group(param_group)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. `closure`, if given, computes the loss and its gradients anew."""
        with torch.enable_grad():
            loss = closure() if closure else None
        moving = [
            (each, group) for group in self.param_groups for each in group["params"] if each.grad is not None
        ]
        owners = by_first_factor()
        families = [(owners[each], group) for each, group in moving if each in owners]
        curved = [(owner, group) for owner, group in families if not owner.kind.is_flat]
        on_manifolds = {factor for owner, _ in curved for factor in owner.factors}
        for parameter, group in moving:
            if parameter not in on_manifolds:
                value, gradient = (
                    torch.view_as_real(each) if each.is_complex() else each
                    for each in (parameter, parameter.grad.resolve_conj())
                )
                value.add_(self._change(parameter, value, gradient, group))
        for family in curved:
            self._move_on_manifold(*family)
        for owner, _ in families:
            interval = getattr(owner.kind, "interval", None) or _INTERVAL
            if self.state[owner.factors[0]]["step"] % interval == 0:
                owner.grow()
        return loss

    def _move_on_manifold(self, owner: Factorized, group: dict[str, Any]) -> None:
        kind, point, factors = owner.kind, owner.read(), owner.factors
        if not isinstance(kind, Manifold) or any(factor.grad is None for factor in factors):
            raise InputError(f"{kind} moves all its factors together; freeze all of them or none")
        gradients = [as_numpy(factor.grad) for factor in factors]
        if not all(np.isfinite(each).all() for each in gradients):
            raise InputError(
                f"the gradient of a {kind} is not finite; lower the learning rate, or check the batch"
            )
        tangent = kind.from_factor_gradients(point, gradients, torch.finfo(factors[0].dtype).eps)
        value, gradient = (
            torch.from_numpy(each).to(factors[0])
            for each in (kind.to_dense(point), kind.differential(point, tangent))
        )
        change = self._change(factors[0], value, gradient, group)
        moved = kind.retraction(point, kind.pull_back(point, as_numpy(change)))
        owner.write(factors, kind.aligned(moved, point))

    def _change(self, key: Tensor, value: Tensor, gradient: Tensor, group: dict[str, Any]) -> Tensor:
        """Update the moments that are kept under `key`, and give Adam's step. Older saved groups lack some options."""
        is_decoupled = group.get("decoupled_weight_decay")
        gradient = -gradient if group.get("maximize") else gradient
        gradient = gradient if is_decoupled else gradient.add(value, alpha=group["weight_decay"])
        state, (first, second) = self.state[key], group["betas"]
        if not state:
            state.update(step=0, exp_avg=torch.zeros_like(gradient), exp_avg_sq=torch.zeros_like(gradient))
        state["step"] += 1
        mean = state["exp_avg"].lerp_(gradient, 1 - first)
        square = state["exp_avg_sq"].lerp_(gradient**2, 1 - second)
        if group.get("amsgrad"):
            square = state["max_exp_avg_sq"] = torch.maximum(state.get("max_exp_avg_sq", square), square)
        spread = (square / (1 - second ** state["step"])).sqrt_().add_(group["eps"])
        change = mean * (-group["lr"] / (1 - first ** state["step"])) / spread
        return change - group["lr"] * group["weight_decay"] * value if is_decoupled else change
