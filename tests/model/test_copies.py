import copy
import gc
import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from operator import methodcaller

import numpy as np
import pytest

import tnmlip


@pytest.fixture(params=["mtp", "ace", "etn", "ensemble"])
def owner(request, model, alloys):
    if request.param == "ensemble":
        return tnmlip.Ensemble([copy.deepcopy(model), copy.deepcopy(model)])
    return tnmlip.fit(alloys[:4], potential=request.param, prior="off", max_iter=0).model


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_copies_from_before_and_after_use_give_the_same_forces(owner, alloys, duplicate):
    first, second = alloys[:2].to_atoms()
    calculator = owner.calculator()
    copies = [duplicate(owner).calculator(), duplicate(calculator)]
    expected = calculator.get_forces(second)
    calculator.get_forces(first)
    copies += [duplicate(owner).calculator(), duplicate(calculator)]
    del calculator
    gc.collect()
    for each in copies:
        np.testing.assert_allclose(each.get_forces(second), expected, atol=1e-10)


def test_a_used_calculator_works_in_a_spawned_process(model, alloys):
    first, second = alloys[:2].to_atoms()
    calculator = model.calculator()
    expected = calculator.get_forces(second)
    calculator.get_forces(first)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        found = pool.submit(methodcaller("get_forces", second), calculator).result()
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_get_properties_works(owner, alloys):
    (atoms,) = alloys[:1].to_atoms()
    atoms.calc = owner.calculator()
    found = atoms.get_properties(["energy", "forces", "stress"])
    assert found["energy"] == atoms.get_potential_energy()
    np.testing.assert_array_equal(found["stress"], atoms.get_stress())
