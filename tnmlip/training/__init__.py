"""Fitting, compressing and choosing ranks."""

from tnmlip.training.compress import compress
from tnmlip.training.fit import fit
from tnmlip.training.options import FitOptions
from tnmlip.training.prune import prune
from tnmlip.training.ranks import RankScan, scan_ranks
from tnmlip.training.result import FitResult
from tnmlip.training.running.progress import Progress

__all__ = ["FitOptions", "FitResult", "Progress", "RankScan", "compress", "fit", "prune", "scan_ranks"]
