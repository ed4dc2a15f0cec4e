"""Low-rank parameters for PyTorch modules. It needs the extra `torch`, and nothing else in tnmlip imports it."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if find_spec("torch") is None:
    raise ModuleNotFoundError(
        "tnmlip.torch needs PyTorch: install tnmlip with its extra `torch`", name="torch"
    )

from tnmlip.torch.adam import RiemannianAdam
from tnmlip.torch.compression import compress
from tnmlip.torch.parameters import adapt, augment, factorize, unfactorize

if TYPE_CHECKING:
    from tnmlip.torch.potential import AutogradPotential, Neighbourhoods

__all__ = [
    "AutogradPotential",
    "Neighbourhoods",
    "RiemannianAdam",
    "adapt",
    "augment",
    "compress",
    "factorize",
    "unfactorize",
]


def __getattr__(name: str) -> Any:
    """Import the adapter on first use, since it needs ASE and the formats do not."""
    if name not in ("AutogradPotential", "Neighbourhoods"):
        raise AttributeError(f"module 'tnmlip.torch' has no attribute {name!r}")
    from tnmlip.torch import potential

    return getattr(potential, name)
