"""The physical properties of a crystal, by a model or by any ASE calculator."""

from tnmlip.crystals.properties import Properties, properties

__all__ = ["Properties", "properties"]
