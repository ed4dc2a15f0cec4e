"""The atomic cluster expansion (Drautz 2019) for tnmlip, with PACE's `.yace` files."""

from tnmlip_ace.potential import ACE

__all__ = ["ACE"]
