"""LAMMPS: build the pair style, or run any model from Python. The second needs the extra `lammps`."""

from tnmlip.deploy.plugin import build_plugin
from tnmlip.lammps.simulation import Simulation

__all__ = ["Simulation", "build_plugin"]
