"""Compresses trained parameters in the metric of their data."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tnmlip.arrays import Array
from tnmlip.errors import InputError
from tnmlip.lowrank import Parametrization
from tnmlip.lowrank.base import as_numpy
from tnmlip.lowrank.metric import Metric
from tnmlip.lowrank.truncation import Nearest
from tnmlip.torch.parameters import Module, dense_parameter, install

Predict = Callable[[Any], Tensor | Sequence[Tensor]]


def compress(
    module: Module, parametrizations: Mapping[str, Parametrization], predict: Predict, batches: Iterable[Any]
) -> Module:
    """Factorize trained parameters so that the predictions on some batches change least, and return the module.

    With J the Jacobian of the predictions, it truncates in the Gauss-Newton metric JᵀJ. That needs no labels and forms
    no matrix, but takes several hundred passes over the batches, whose graphs stay in memory. So give a sample.

    Args:
        parametrizations: A format for each parameter's name. They are compressed together.
        predict: Takes a batch, and returns what the loss squares: a tensor or several, such as energies and forces,
            each times the root of its weight. Forces from autograd need `create_graph=True`.
    """
    names: dict[Tensor, str] = {}  # a shared parameter's first
    for name, kind in parametrizations.items():
        first = names.setdefault(dense_parameter(module, name, kind), name)
        if kind != parametrizations[first]:
            raise InputError(f"{first} and {name} are one shared parameter; give them the same format")
    parameters, parametrizations = [*names], {name: parametrizations[name] for name in names.values()}
    if not parameters or not all(each.requires_grad for each in parameters):
        raise InputError("there is nothing to differentiate by; name parameters that require gradients")
    with torch.enable_grad():
        products = [_GaussNewton(predict(batch), parameters) for batch in batches]
    if not products:
        raise InputError("there are no batches; give a sample of the training data")
    metric = Metric(
        [tuple(each.shape) for each in parameters],
        lambda vector: np.sum([each(vector) for each in products], axis=0),
    )
    nearest = Nearest([*map(as_numpy, parameters)], metric)
    flat = [kind.storage for kind in parametrizations.values()]
    for (name, kind), point in zip(
        parametrizations.items(), nearest.refined(flat, nearest.start(flat)), strict=True
    ):
        install(module, name, kind, point if kind.is_flat else kind.decompose(kind.to_dense(point)))
    return module


class _GaussNewton:
    """v → JᵀJ·v for one batch. Jᵀu is linear in u, so differentiating it by u gives J·v by reverse mode alone."""

    def __init__(self, predictions: Tensor | Sequence[Tensor], parameters: Sequence[Tensor]) -> None:
        parts = [predictions] if isinstance(predictions, Tensor) else predictions
        self._outputs, self._parameters = torch.cat([part.reshape(-1) for part in parts]), parameters
        self._dummy = torch.zeros_like(self._outputs, requires_grad=True)
        pulled: Sequence[Any] = [None]
        if self._outputs.requires_grad:
            pulled = torch.autograd.grad(
                self._outputs, parameters, self._dummy, create_graph=True, allow_unused=True
            )
        if any(each is None for each in pulled):
            raise InputError("the predictions do not depend on every named parameter; do not detach them")
        self._pulled = torch.cat([each.reshape(-1) for each in pulled])

    def __call__(self, vector: Array) -> Any:
        scale = np.abs(vector).max() or 1.0  # so that single precision neither overflows nor underflows
        direction = torch.from_numpy(vector / scale).to(self._pulled)
        change = torch.autograd.grad(self._pulled, self._dummy, direction, retain_graph=True)
        parts = torch.autograd.grad(self._outputs, self._parameters, change, retain_graph=True)
        product = scale * np.concatenate([as_numpy(part) for part in parts], axis=None)
        if not np.isfinite(product).all():
            raise InputError("the predictions' derivatives are not finite; leave that batch out")
        return product
