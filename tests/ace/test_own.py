"""The ACE that we make: its basis, its options and its contract."""

from collections import Counter
from itertools import combinations_with_replacement, product

import numpy as np
import pytest

from tnmlip import InputError
from tnmlip.data.species import SYMBOLS
from tnmlip.testing import check_adapter
from tnmlip.testing.structures import random_dataset, random_structure
from tnmlip_ace import ACE
from tnmlip_ace.basis import invariant_functions


def dataset(species):
    return random_dataset(species, 5.0, np.random.default_rng(0))


def create(data, cutoff=5.0, **options):
    return ACE.create(data, cutoff, **({option.name: option.default for option in ACE.options} | options))


@pytest.fixture(scope="module")
def salt():
    return dataset(["K", "Cl", "Th"])


@pytest.mark.parametrize(
    ("options", "species"),
    [({}, ["W", "Nb", "Mo"]), ({"order": 4, "n_max": 1, "l_max": (3, 3, 2), "folding": "joint"}, ["O", "H"])],
)
def test_the_contract_holds(options, species):
    verdict = check_adapter("ace", options=options, species=species, max_examples=4)
    assert verdict, str(verdict)


def test_the_defaults_are_the_papers(salt):
    blocks = create(salt).blocks
    radial = [block for block in blocks.values() if block.radial]
    assert [(block.shape, block.folding) for block in radial] == [((9, 3, 3), (9, 9))] * 6
    assert [name for name, block in blocks.items() if block.linear] == ["species", "weights"]


def test_both_foldings_are_one_potential(salt):
    pair, joint = create(salt), create(salt, folding="joint")
    assert (joint.blocks["radial"].shape, joint.blocks["radial"].folding) == ((6, 9, 3, 3), (6, 81))
    vector = np.random.default_rng(0).normal(size=pair.parameter_count)
    assert pair.export(pair.unflatten(vector)) == joint.export(joint.unflatten(vector))


def test_the_basis_is_complete():
    """A product has as many invariants as it has monomials with Σ m = 0, less those with Σ m = 1."""
    functions = invariant_functions(1, 1, [2, 2, 2], [3, 3, 3], 1.0)
    found = Counter(function.channels for function in functions if len(function.channels) > 1)
    densities = [
        (degree, n, m) for degree, n in product(range(4), range(2)) for m in range(-degree, degree + 1)
    ]
    expected = Counter()
    for order in 2, 3, 4:
        for monomial in combinations_with_replacement(densities, order):
            degrees, ns, ms = zip(*monomial, strict=True)
            if sum(degrees) % 2 == 0 and sum(ms) in (0, 1):
                expected[tuple(zip([0] * order, ns, degrees, strict=True))] += 1 - 2 * sum(ms)
    assert found == +expected
    assert max(found.values()) > 1


def test_no_weight_depends_on_the_others():
    """Even in total energies and forces, where the pair terms of A-B and B-A would be equal."""
    rng = np.random.default_rng(0)
    potential = create(dataset(["O", "H"]), order=4, n_max=(2, 2, 1), l_max=2, radial_basis_size=3)
    frames = [random_structure("triclinic", rng.choice(["O", "H"], 6).tolist(), 4.0, rng) for _ in range(100)]
    arrays = potential.unflatten(rng.normal(size=potential.parameter_count))
    _, jacobian = potential.jacobian(arrays, potential.prepare(frames), ["weights"], virials=False)
    matrix = jacobian.forces.reshape(-1, len(jacobian.columns))
    assert np.linalg.matrix_rank(matrix / np.linalg.norm(matrix, axis=0)) == potential.blocks["weights"].size


def test_flags_and_python_values_agree(salt):
    flags = {"order": "4", "n_max": "2,2,1", "l_max": "1", "radial_basis_size": "5", "folding": "joint"}
    parsed = create(salt, **{option.name: option.parse(flags[option.name]) for option in ACE.options})
    given = create(salt, order=4, n_max=[2, 2, 1], l_max=np.int64(1), radial_basis_size=5, folding="joint")
    assert parsed.settings().values == given.settings().values
    assert parsed.summary() == given.summary()
    limits = {}
    for function in given.expansion.functions:
        _, *highest = np.max(function.channels, axis=0)
        limits[len(function.channels)] = np.maximum(limits.get(len(function.channels), 0), highest).tolist()
    assert limits == {1: [4, 0], 2: [1, 1], 3: [1, 1], 4: [0, 1]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 5}, "order is 5; give a whole number from 2 to 4"),
        ({"order": 2.5}, "order is 2.5"),
        ({"n_max": (3, 2, 1)}, "n_max has 3 numbers, but order is 3"),
        ({"n_max": 0}, "n_max is 0"),
        ({"n_max": 5, "radial_basis_size": 4}, "only 4 independent"),
        ({"l_max": "two"}, "l_max is 'two'"),
        ({"l_max": True}, "l_max is True"),
        ({"folding": "all"}, "choose pair or joint"),
        ({"cutoff": float("nan")}, "cutoff: nan is outside"),
        ({"cutoff": 1.0}, "raise --cutoff"),
    ],
)
def test_bad_options_are_refused(salt, options, message):
    with pytest.raises(InputError, match=message):
        create(salt, **options)


def test_a_huge_basis_is_refused_before_it_is_built():
    with pytest.raises(InputError, match="limit of 100000 basis functions; lower --order"):
        create(dataset(SYMBOLS[21:41]), order=4, n_max=9, l_max=6)
