"""Which coordinates Levenberg-Marquardt damps together.

Damping every coefficient alike holds back the pairs and distances that the data hardly sees, though it is the
others that make a step overshoot. Damping each radial function by its own block of the Gauss-Newton matrix makes
the step independent of the radial basis, and about halves the iterations. A neuron's weights go together likewise,
since their inputs are so alike that what is new in them lies in their small differences.
"""

from dataclasses import replace

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Indices
from tnmlip.optimize import Space
from tnmlip.optimize.space import Points


def damping_groups(potential: Potential, space: Space, points: Points) -> Indices:
    """A label for each coordinate of a flat space. Those of one factor share it if they change the same functions.

    With factors of ones, pulling back a random number for each function sums those that a coordinate changes.
    """
    labels, rng = np.arange(space.dimension(points)), np.random.default_rng(0)
    for name, part in space.slices(points).items():
        block, point = potential.blocks[name], points[name]
        if block.groups:
            labels[part] = part.start + np.repeat(range(len(block.groups)), block.groups)
        elif "basis" in block.axes:
            shape = [
                1 if axis == "basis" else size for axis, size in zip(block.axes, block.shape, strict=True)
            ]
            marks = np.broadcast_to(rng.integers(2**20, size=shape), block.shape).astype(float)
            ones = replace(point, factors=tuple(map(np.ones_like, point.factors)))
            sums = space.parametrizations[name].pull_back(ones, marks)
            owners = np.repeat(np.arange(len(point.factors)), [factor.size for factor in point.factors])
            labels[part] = part.start + np.unique(np.c_[owners, sums], axis=0, return_inverse=True)[1].ravel()
    return labels
