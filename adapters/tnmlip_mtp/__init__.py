"""Moment tensor potentials (Shapeev 2016; Gubaev et al. 2018) for tnmlip, with MLIP's `.mtp` files."""

from tnmlip_mtp.potential import MTP

__all__ = ["MTP"]
