import numpy as np

import tnmlip
from tnmlip.model.factors import Factors, space_of
from tnmlip.training.objective.damping import damping_groups


def group_sizes(potential, arrays, name):
    factors = Factors.dense(potential, arrays)
    space = space_of(potential, factors.formats)
    labels = damping_groups(potential, space, factors.points)
    return np.unique(labels[space.slices(factors.points)[name]], return_counts=True)[1].tolist()


def test_a_radial_function_is_damped_as_one_and_so_is_what_pruning_leaves_of_a_neuron(alloys):
    model = tnmlip.fit(alloys, size="small", max_iter=0).model
    potential, inputs = model.potential, model.potential.kept.shape[1]
    assert set(group_sizes(potential, model.arrays, "radial")) == {10}
    assert group_sizes(potential, model.arrays, "hidden") == [inputs] * 4

    pruned = potential.without(model.arrays, potential.indices("hidden")[[0, 1, -1]])
    assert group_sizes(*pruned, "hidden") == [inputs - 2, inputs, inputs, inputs - 1]
