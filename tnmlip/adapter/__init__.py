"""What a potential has to provide, and how tnmlip finds it.

Subclass `Potential` and write the derivatives yourself, or subclass `EnginePotential` and only describe the
densities and the polynomial. Register either in the entry-point group `tnmlip.adapters`.
"""

from tnmlip.adapter.contract import Block, Option, Potential, Prior, Settings
from tnmlip.adapter.on_engine import EnginePotential
from tnmlip.adapter.registry import find_adapter, installed_adapters
from tnmlip.engine.costs import Costs
from tnmlip.engine.results import Jacobian, Prediction

__all__ = [
    "Block",
    "Costs",
    "EnginePotential",
    "Jacobian",
    "Option",
    "Potential",
    "Prediction",
    "Prior",
    "Settings",
    "find_adapter",
    "installed_adapters",
]
