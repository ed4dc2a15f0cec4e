"""Equivariant tensor network potentials (Hodapp and Shapeev 2024) for tnmlip."""

from tnmlip_etn.potential import ETN

__all__ = ["ETN"]
