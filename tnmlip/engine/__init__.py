"""One SIMD engine for every potential that is a polynomial in densities.

An adapter builds a `Description` from the names below, and `tnmlip.adapter.EnginePotential` runs it.
"""

from tnmlip.data.zbl import zbl_constants, zbl_energy
from tnmlip.engine.angular import Harmonics, Monomials
from tnmlip.engine.codegen.lanes import Real
from tnmlip.engine.description import Description, Embedding, RadialBasis
from tnmlip.engine.functions import cos, exp, log, power, shifted, sin, sqrt, tanh, where
from tnmlip.engine.polynomial import Polynomial
from tnmlip.engine.splines import Knots, spline_basis
from tnmlip.engine.wall import Wall, with_wall

__all__ = [
    "Description",
    "Embedding",
    "Harmonics",
    "Knots",
    "Monomials",
    "Polynomial",
    "RadialBasis",
    "Real",
    "Wall",
    "cos",
    "exp",
    "log",
    "power",
    "shifted",
    "sin",
    "spline_basis",
    "sqrt",
    "tanh",
    "where",
    "with_wall",
    "zbl_constants",
    "zbl_energy",
]
