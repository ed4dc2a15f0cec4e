"""The ETN against its formulas, written out again without the engine's polynomial."""

from fractions import Fraction
from itertools import product
from math import factorial, prod, sqrt

import numpy as np
import pytest

import tnmlip
from tnmlip import InputError
from tnmlip.adapter import Settings
from tnmlip.data import neighbour_list, type_table
from tnmlip.engine import Harmonics
from tnmlip.lowrank import Skeleton
from tnmlip.lowrank.methods import METHODS
from tnmlip.testing import check_adapter
from tnmlip.testing.structures import random_dataset, random_rotation
from tnmlip_etn import ETN
from tnmlip_etn.radial import radial_basis
from tnmlip_etn.wigner import couples, wigner_3j

DEFAULTS = {option.name: option.default for option in ETN.options}
TRIPLES = [degrees for degrees in product(range(5), repeat=3) if couples(*degrees)]


@pytest.fixture(scope="module")
def data():
    return random_dataset(["Mo", "Nb", "Ta", "W"], 5.0, np.random.default_rng(0))


def create(data, **options):
    return ETN.create(data, 5.0, **DEFAULTS | options)


def harmonics(degree, directions):
    values = Harmonics(degree)(*directions.T)[degree**2 :]
    return np.array([value + 0 * directions[:, 0] for value in values])


def basis_values(size, min_distance, distances):
    basis = radial_basis(size, min_distance, 5.0)
    return np.array(basis.formula(np.asarray(distances), basis.constants[0]))


def trains(potential, arrays, frame):
    """u¹ … u^depth of every atom, each a list over l of arrays (atoms, channels, m)."""
    pairs, types = neighbour_list(frame, 5.0), type_table(potential.species)[frame.numbers]
    distances = np.linalg.norm(pairs.vector, axis=1)
    owners = np.eye(len(frame))[pairs.centre]
    v = []
    for degree in range(len(potential.train.channels)):
        coefficients = arrays[f"radial{degree}"][types[pairs.centre], types[pairs.neighbour]]
        basis = basis_values(coefficients.shape[2], potential.min_distance, distances)
        angular = harmonics(degree, pairs.vector / distances[:, None])
        v.append(potential.scale * np.einsum("pi,pnb,bp,mp->inm", owners, coefficients, basis, angular))
    us = [[np.ones((len(frame), 1, 1))]]
    v[0] = np.hstack([v[0], us[0][0]])
    for number, ranks in enumerate(potential.train.bonds[1:], 1):
        weights, u = arrays[f"core{number}"], [0.0] * len(ranks)
        for l1, l2, l3 in product(range(len(us[-1])), range(len(v)), range(len(ranks))):
            if couples(l1, l2, l3):
                shape = (us[-1][l1].shape[1], v[l2].shape[1], ranks[l3])
                xi, weights = weights[: prod(shape)].reshape(shape), weights[prod(shape) :]
                coupling = sqrt(2 * l3 + 1) * wigner_3j(l1, l2, l3)
                u[l3] += np.einsum("abc,xyz,iax,iby->icz", xi, coupling, us[-1][l1], v[l2])
        assert not len(weights)
        us.append(u)
    return us[1:]


def test_it_keeps_the_contract():
    assert check_adapter("etn", max_examples=10)


@pytest.mark.parametrize(
    "options",
    [
        {"depth": 2},
        {"channels": 2, "radial_basis_size": 1},
        {"depth": 3, "core_ranks": 1},
        {"depth": 4, "core_ranks": (5, 1, 3)},
        {"depth": 5, "core_ranks": (1, 4, 2)},
    ],
)
def test_site_energies_follow_the_formula(data, options):
    potential, rng = create(data, **ETN.check_options | options), np.random.default_rng(1)
    arrays = potential.unflatten(rng.normal(size=potential.parameter_count))
    for frame in data[:6]:
        constants = arrays["species"][type_table(data.species)[frame.numbers]]
        expected = trains(potential, arrays, frame)[-1][0].ravel() + constants
        found = potential.predict(arrays, potential.prepare([frame])).site_energies
        np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_the_3j_symbols_are_invariant():
    rng = np.random.default_rng(0)
    directions = np.array([random_rotation(rng)[0] for _ in range(12)])
    turned = -directions @ random_rotation(rng)
    for degrees in TRIPLES:
        before, after = (
            np.einsum(
                "abc,ai,bj,ck->ijk", wigner_3j(*degrees), *(harmonics(each, points) for each in degrees)
            )
            for points in (directions, turned)
        )
        np.testing.assert_allclose(after, before, atol=1e-12)


def test_the_3j_symbols_have_the_standard_sign_and_size():
    for degrees in TRIPLES:
        half = sum(degrees) // 2
        square = Fraction(prod(factorial(2 * (half - each)) for each in degrees), factorial(2 * half + 1))
        expected = (
            (-1) ** half * sqrt(square) * factorial(half) / prod(factorial(half - each) for each in degrees)
        )
        assert wigner_3j(*degrees)[degrees] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(("size", "min_distance"), [(6, 0.5), (32, 2.0), (32, 4.9)])
def test_the_basis_is_orthonormal(size, min_distance):
    # The midpoint rule converges faster than any power here: the products are even at 0 and flat at 1.
    values = basis_values(size, min_distance, 5.0 * (np.arange(4000) + 0.5) / 4000)
    np.testing.assert_allclose(values @ values.T / 4000, np.eye(size), atol=1e-10)


@pytest.mark.parametrize(("min_distance", "rho"), [(2.0, 0.4), (4.5, 0.8)])
def test_the_basis_is_a_polynomial_in_the_square_times_the_envelope(min_distance, rho):
    x = np.linspace(0, 0.95, 20)
    polynomials = basis_values(4, min_distance, 5 * x) / np.exp(-2 * (1 - rho**2) / (1 - x**2))
    for degree, values in enumerate(polynomials):
        coefficients = np.polyfit(x**2, values, degree)
        np.testing.assert_allclose(np.polyval(coefficients, x**2), values, atol=1e-9)
        assert coefficients[0] > 0
    assert not basis_values(4, min_distance, [5.0, 6.0]).any()


def test_mf_gives_the_parameter_count_of_the_smallest_published_setting(data):
    potential = create(data, channels=(3, 2), radial_basis_size=(5, 4), depth=3)
    counts = [
        Skeleton(2, block.folding).stored(block.shape) if block.radial else block.size
        for block in potential.blocks.values()
    ]
    assert sum(counts) == 222
    assert [name for name, block in potential.blocks.items() if block.linear] == ["core3", "species"]


def test_the_start_keeps_every_u_of_order_one(data):
    potential = create(data, channels=(4, 3, 2), depth=8)
    arrays = potential.start(data, np.random.default_rng(0))
    for bond in zip(*(trains(potential, arrays, frame)[:-1] for frame in data), strict=True):
        sizes = [np.sqrt(np.mean(np.vstack(degree) ** 2)) for degree in zip(*bond, strict=True)]
        assert sizes[0] == pytest.approx(1)
        assert all(0.1 < size < 10 for size in sizes)


def test_flags_are_parsed():
    parsers = {option.name: option.parse for option in ETN.options}
    assert parsers["channels"]("4, 3,2") == (4, 3, 2)
    with pytest.raises(ValueError, match="four"):
        parsers["core_ranks"]("four")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": ()}, "channels is"),
        ({"channels": (4, 0)}, "from 1 to 32"),
        ({"channels": "4,3"}, "channels is"),
        ({"channels": (1,) * 8}, "l = 0 to 6"),
        ({"radial_basis_size": (6, 5)}, "radial_basis_size has 2 numbers but channels has 5"),
        ({"core_ranks": 2.5}, "core_ranks is 2.5"),
        ({"depth": 1}, "from 2 to 8"),
        ({"channels": (32,) * 7, "depth": 8}, "lower channels, core_ranks or depth"),
    ],
)
def test_bad_options_are_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        create(data, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"depth": 10**9}, "depth"),
        ({"cutoff": "5"}, "cutoff"),
        ({"min_distance": 6.0}, "min_distance"),
        ({"scale": -1.0}, "scale is -1"),
        ({"scale": float("nan")}, "scale is nan"),
        ({"parity": True}, "not .*parity"),
    ],
)
def test_bad_settings_are_refused(data, change, message):
    with pytest.raises(InputError, match=message):
        ETN.from_settings(data.species, Settings({**create(data).settings().values, **change}))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_fits_it(data, method, tmp_path):
    options = {
        "channels": (2, 1),
        "radial_basis_size": (3, 2),
        "rank": {"dense": None, "sparse": 6}.get(method, 1),
    }
    result = tnmlip.fit(data, potential="etn", method=method, prior="off", max_iter=8, **options)
    assert result.history[-1] < 0.8 * result.history[0]
    result.model.save(tmp_path / "model.tnmlip")
    assert tnmlip.load(tmp_path / "model.tnmlip").evaluate(data).loss == pytest.approx(result.train.loss)
