"""Work on a Dask cluster, for fits and for labels. Dask itself is imported only on connecting."""

from tnmlip.cluster.connection import connect
from tnmlip.cluster.sums import ClusterSums

__all__ = ["ClusterSums", "connect"]
