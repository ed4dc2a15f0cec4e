from itertools import pairwise

import numpy as np
import pytest

import tnmlip
from tnmlip_mtp import basis
from tnmlip_mtp.basis import generate, moment_table
from tnmlip_mtp.describe import _energy, _summed_moments
from tnmlip_mtp.table import MomentTable

# Radial functions, basis functions and basic moments of MLIP's templates.
SIZES = {
    2: (1, 1, 1),
    4: (1, 2, 1),
    6: (2, 5, 5),
    8: (2, 9, 11),
    10: (3, 16, 25),
    12: (3, 29, 46),
    14: (4, 52, 81),
    16: (4, 92, 130),
    18: (5, 163, 201),
    20: (5, 288, 295),
    22: (6, 500, 421),
    24: (6, 864, 581),
    26: (6, 1464, 706),
    28: (6, 2445, 866),
}


def basis_values(table, rotation=None, samples=400):
    """Every basis function on random neighbourhoods, shape (samples, functions)."""
    rng = np.random.default_rng(0)
    radial, unit = rng.normal(size=(6, samples, 12)) / 3, rng.normal(size=(samples, 12, 3))
    unit = (unit if rotation is None else unit @ rotation) / np.linalg.norm(unit, axis=2, keepdims=True)
    moments = np.zeros((table.moment_count, samples))
    for slot, (mu, *exponents) in enumerate(table.basic):
        moments[slot] = (radial[mu] * (unit**exponents).prod(axis=2)).sum(axis=1)
    for left, right, weight, target in table.times:
        moments[target] += weight * moments[left] * moments[right]
    return moments[table.mapping].T


@pytest.mark.parametrize("level", SIZES)
def test_every_level_has_mlips_size_and_is_invariant(level):
    table = generate(level)
    table.validate()
    assert (table.function_count, len(table.mapping), len(table.basic)) == SIZES[level]
    reflection = -np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    np.testing.assert_allclose(basis_values(table, reflection, 2), basis_values(table, None, 2), atol=1e-11)


@pytest.mark.parametrize(
    ("name", "species", "level", "independent"),
    [
        ("NbMoTaW", "Nb,Mo,Ta,W", 14, 52),
        ("FeCoNiCrAl", "Fe,Co,Ni,Cr,Al", 16, 91),
        ("LiYCl", "Li,Y,Cl", 18, 161),
        ("TaTiNbMo", "Ta,Ti,Nb,Mo", 20, 282),
    ],
)
def test_the_functions_are_those_of_published_files(public_data, name, species, level, independent):
    table = tnmlip.load(public_data / "potentials" / f"{name}-level{level}.mtp", species).potential.table
    ours, theirs = basis_values(moment_table(level)), basis_values(table)
    np.testing.assert_array_equal(moment_table(level).basic, table.basic)
    np.testing.assert_allclose(ours[:, ours[0].argsort()], theirs[:, theirs[0].argsort()], atol=1e-11)
    assert np.linalg.matrix_rank(ours / np.linalg.norm(ours, axis=0), tol=1e-9) == independent


@pytest.mark.parametrize("level", [0, 7, 30, "14", True])
def test_a_level_that_does_not_exist_is_refused(level):
    with pytest.raises(tnmlip.InputError, match="even level from 2 to 28"):
        moment_table(level)


def test_a_basis_is_generated_once_and_again_if_its_cache_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("TNMLIP_CACHE", str(tmp_path))
    calls = []
    monkeypatch.setattr(basis, "generate", lambda level: calls.append(level) or generate(level))
    uncached = moment_table.__wrapped__
    first, second = uncached(10), uncached(10)
    assert calls == [10]
    np.testing.assert_array_equal(first.times, second.times)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:200])
    np.testing.assert_array_equal(uncached(10).times, first.times)


@pytest.mark.parametrize("level", [8, 14, 20])
def test_an_export_has_its_products_in_three_waves(level, alloys, tmp_path):
    model = tnmlip.fit(alloys[:3], level=level, prior="off", max_iter=0).model
    model.export(tmp_path / "a.mtp")
    again = tnmlip.load(tmp_path / "a.mtp")
    table, waves = again.potential.table, 1
    ready = len(table.basic) - 1
    for previous, row in pairwise(table.times):
        if row[:2].max() > ready:
            waves, ready = waves + 1, previous[3]
    assert waves == 3
    assert again.predict(alloys[4])[0].forces == pytest.approx(model.predict(alloys[4])[0].forces, rel=1e-8)


def energy_terms(table):
    basic = [tuple(row) for row in table.basic.tolist()]
    summed = _summed_moments(basic)
    return summed, *_energy(table, basic, summed, list(range(len(table.mapping))))


@pytest.mark.parametrize(("level", "share"), [(18, 1.0), (20, 1.0), (20, 0.6)])
def test_harmonics_give_a_long_tables_functions_from_fewer_products(level, share):
    table = moment_table(level)
    table = table.keeping(np.random.default_rng(0).random(len(table.mapping)) < share)[0]
    summed, polynomial, terms = energy_terms(table)
    assert len(polynomial.terms) < 0.99 * len(table.times) + 2 * len(table.mapping)
    assert len(terms) != len(table.mapping), "the table's own products were used"

    densities = basis_values(
        MomentTable(np.array(summed), np.empty((0, 4), int), np.arange(len(summed))), None, 5
    )
    weights = np.random.default_rng(2).normal(size=len(table.mapping))
    slots = np.zeros((len(polynomial.depths), 5))
    slots[0], slots[1 : 1 + len(summed)] = 1.0, densities.T
    slots[list(polynomial.weights)] = weights[list(polynomial.weights.values()), None]
    for target, factor, left, right in polynomial.terms:
        slots[target] += factor * slots[left] * slots[right]
    energies = sum(factor * slots[left] * slots[right] for factor, left, right in terms)
    np.testing.assert_allclose(energies, basis_values(table, None, 5) @ weights, rtol=1e-11)


def test_a_long_table_that_is_not_invariant_keeps_its_own_products():
    table = moment_table(18)
    times = table.times.copy()
    times[times[:, 3] == np.bincount(times[:, 3]).argmax(), 2] = 1  # the longest sum loses its weights
    assert len(energy_terms(table._replace(times=times))[2]) == len(table.mapping)
