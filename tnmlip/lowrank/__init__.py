"""Low-rank formats for tensors of any order, all behind the `Parametrization` contract."""

from tnmlip.lowrank.augmented import AugmentedSkeleton
from tnmlip.lowrank.base import Flat, Parametrization, Point
from tnmlip.lowrank.dense import Dense
from tnmlip.lowrank.entries import Entries
from tnmlip.lowrank.fixed_rank import FixedRank
from tnmlip.lowrank.fixed_tt_rank import FixedTTRank
from tnmlip.lowrank.network import CP, Network
from tnmlip.lowrank.ranked import LowRank
from tnmlip.lowrank.skeleton import Skeleton
from tnmlip.lowrank.sparse import Sparse
from tnmlip.lowrank.sum import Sum
from tnmlip.lowrank.tensor_train import TensorTrain
from tnmlip.lowrank.truncation import truncate
from tnmlip.lowrank.tucker import Tucker

__all__ = [
    "CP",
    "AugmentedSkeleton",
    "Dense",
    "Entries",
    "FixedRank",
    "FixedTTRank",
    "Flat",
    "LowRank",
    "Network",
    "Parametrization",
    "Point",
    "Skeleton",
    "Sparse",
    "Sum",
    "TensorTrain",
    "Tucker",
    "truncate",
]
