import numpy as np
import pytest
from numpy.testing import assert_allclose

from tnmlip import InputError
from tnmlip.lowrank import AugmentedSkeleton, FixedRank, Skeleton, TensorTrain
from tnmlip.optimize import Space, project

SHAPES = {"scalar": (), "growing": (4, 5), "manifold": (2, 2, 3), "train": (2, 3, 2), "empty": (0,)}
SPACE = Space(SHAPES, {"train": TensorTrain(2), "manifold": FixedRank(1), "growing": AugmentedSkeleton(3)})


@pytest.fixture
def points():
    random = np.random.default_rng(0)
    return SPACE.decompose({name: random.normal(size=shape) for name, shape in SHAPES.items()})


def test_coordinates_follow_the_order_of_the_shapes_and_the_present_rank(points):
    bounds = [(part.start, part.stop) for part in SPACE.slices(points).values()]
    assert bounds == [(0, 1), (1, 19), (19, 26), (26, 46), (46, 46)]
    assert (SPACE.dimension(points), SPACE.dimension()) == (46, 55)


def test_project_sandwiches_a_matrix_between_differentials(points):
    columns = SPACE.differential(points, np.eye(46))
    differential = np.hstack([block.reshape(46, block.size // 46) for block in columns.values()]).T
    matrix = np.random.default_rng(1).normal(size=(45, 45))
    assert_allclose(project(SPACE, points, matrix), differential.T @ matrix @ differential, atol=1e-12)
    with pytest.raises(InputError, match=r"need \(45, 45\)"):
        project(SPACE, points, np.eye(46))


def test_transport_moves_the_manifold_block_alone(points):
    tangent = 0.1 * np.random.default_rng(1).normal(size=46)
    targets = SPACE.retraction(points, tangent)
    carried = SPACE.transport(points, targets, tangent)
    assert np.flatnonzero(carried != tangent).tolist() == list(range(19, 26))
    assert_allclose(SPACE.inverse_transport(points, targets, carried), tangent)


@pytest.mark.parametrize(
    ("shapes", "parametrizations", "message"),
    [
        ({}, {}, "nothing to optimise"),
        ({"a": (2, 2)}, {"b": Skeleton(1)}, r"given for 'b', but the blocks are \['a'\]"),
        ({"a": (2, 2)}, {"a": Skeleton}, "is no format"),
        ({"a": (2, 2)}, {"a": Skeleton(3)}, "block 'a': mf rank 3"),
    ],
)
def test_a_space_that_cannot_exist_is_refused(shapes, parametrizations, message):
    with pytest.raises(InputError, match=message):
        Space(shapes, parametrizations)
