"""Fitting, compressing and choosing ranks."""

from tnmlip.training.compression import compress
from tnmlip.training.fitting import fit
from tnmlip.training.job import Progress
from tnmlip.training.pruning import prune
from tnmlip.training.result import FitResult
from tnmlip.training.scan import RankScan, scan_ranks

__all__ = ["FitResult", "Progress", "RankScan", "compress", "fit", "prune", "scan_ranks"]
