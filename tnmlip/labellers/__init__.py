"""A *labeller* gives the energy, forces and stress of any structure. It is an ASE calculator, however it is named.

A labeller's own process imports this package, and starts in a moment only while that loads little but ASE.
"""

from tnmlip.labellers.finding import Labeller, describe, find_labeller

__all__ = ["Labeller", "describe", "find_labeller"]
