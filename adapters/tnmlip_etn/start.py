"""Random cores from which a fit can start."""

from collections.abc import Iterator

import numpy as np

from tnmlip.arrays import Array
from tnmlip_etn.train import Train
from tnmlip_etn.wigner import clebsch_gordan


def random_cores(train: Train, densities: Array, rng: np.random.Generator) -> Iterator[Array]:
    """All but the last core, each scaled so that the scalar channels of its u have mean square 1.

    A product of unscaled cores would grow or shrink exponentially with the depth. The higher degrees of u
    come out smaller, as those of v are.

    Args:
        densities: Those of some typical atoms, shape (atoms, densities).
    """
    u = [np.ones((len(densities), 1, 1))]
    v = train.features_of(densities, 1.0)
    for paths, ranks in zip(train.cores[:-1], train.bonds[1:], strict=False):
        core = rng.normal(size=paths[-1].end)
        following = [np.zeros((len(densities), rank, 2 * degree + 1)) for degree, rank in enumerate(ranks)]
        for path in paths:
            l1, l2, l3 = path.degrees
            operands = path.view(core), clebsch_gordan(l1, l2, l3), u[l1], v[l2]
            following[l3] += np.einsum("abc,xyz,iax,iby->icz", *operands, optimize=True)
        size = np.sqrt(np.mean(following[0] ** 2))
        u = [each / size for each in following]
        yield core / size
