"""Neuroevolution potentials (Fan et al. 2022, Song et al. 2024), as GPUMD runs them, for tnmlip."""

from tnmlip_nep.potential import NEP

__all__ = ["NEP"]
