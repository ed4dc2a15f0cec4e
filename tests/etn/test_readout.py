"""The ETN with a readout, against its formula written out again."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from ase import Atoms

import tnmlip
from tnmlip import InputError
from tnmlip.data import neighbour_list, type_table
from tnmlip.engine import Harmonics
from tnmlip.model.factors import space_of
from tnmlip.testing import check_adapter
from tnmlip.training.objective.prior import prior_model
from tnmlip.training.search.size import formats_for
from tnmlip_etn import ETN
from tnmlip_etn.wigner import clebsch_gordan, couples

TINY = {"channels": (2, 2, 1), "core_ranks": (2, 1, 1), "radial_basis_size": 4, "depth": 3, "neurons": 2}
CHANNELS = [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0)]


@pytest.fixture(scope="module")
def fitted(alloys):
    return tnmlip.fit(alloys, potential="etn", prior=0.01, max_iter=6, untested=True, **TINY)


def test_it_keeps_the_contract():
    assert check_adapter("etn", options=TINY, max_examples=4)


def invariants(potential, arrays, frame):
    pairs, types = neighbour_list(frame, 5.0), type_table(potential.species)[frame.numbers]
    r = np.linalg.norm(pairs.vector, axis=1)
    t = 2 * (r - potential.min_distance) / (5.0 - potential.min_distance) - 1
    basis = potential.scale * np.polynomial.chebyshev.chebvander(t, 3) * (1 - t[:, None]) ** 2
    f = np.einsum("pnb,pb->np", arrays["radial"][types[pairs.centre], types[pairs.neighbour]], basis)
    harmonics = np.array(np.broadcast_arrays(*Harmonics(2)(*pairs.vector.T / r)))
    owners = np.eye(len(frame))[pairs.centre]
    v = [(f[mu] * harmonics[each**2 : (each + 1) ** 2]) @ owners for mu, (each, _) in enumerate(CHANNELS)]
    found = [v[0][0], v[1][0]]
    found += [
        (v[a] * v[b]).sum(0) for a, b in combinations_with_replacement(range(5), 2) if len(v[a]) == len(v[b])
    ]
    for triple in combinations_with_replacement([0, 1, 2, 4], 3):
        if couples(*(degrees := [CHANNELS[each][0] for each in triple])):
            coupling = clebsch_gordan(*degrees) if degrees[0] else np.eye(2 * degrees[1] + 1)[None]
            found.append(np.einsum("xyz,xi,yi,zi->i", coupling, *(v[each] for each in triple)))
    return types, np.transpose(found)


def test_site_energies_follow_the_formula(fitted, alloys):
    potential, rng = fitted.model.potential, np.random.default_rng(0)
    arrays = potential.unflatten(rng.normal(size=potential.parameter_count) / 3)
    for frame in alloys[:3]:
        types, values = invariants(potential, arrays, frame)
        own = np.r_[arrays["weights"], arrays["biases"], 1, 1] + arrays["elements"][types]
        neurons = np.tanh(values @ arrays["hidden"].reshape(2, -1).T + own[:, -4:-2])
        expected = (own[:, :-4] * values).sum(1) + (own[:, -2:] * neurons).sum(1) + arrays["species"][types]
        found = potential.predict(arrays, potential.prepare([frame])).site_energies
        np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_it_is_stored_whole_when_pruned_and_when_compressed(fitted, alloys, tmp_path):
    quick = {"max_iter": 1, "guard": "off"}
    pruned = tnmlip.prune(fitted.model, alloys, speedup=1.15, untested=True, **quick).model
    small = tnmlip.compress(fitted.model, alloys, rank=(2, 2, 3, 3), untested=True, **quick).model
    assert pruned.potential.costs(alloys).total < fitted.model.potential.costs(alloys).total / 1.14
    assert small.ranks == {"radial": (2, 2, 3, 3), "elements": (2,)}
    for model in (fitted.model, pruned, small):
        model.save(tmp_path / "model.tnmlip")
        assert tnmlip.load(tmp_path / "model.tnmlip").evaluate(alloys) == model.evaluate(alloys)


def test_the_prior_holds_an_elements_own_weights_harder_than_those_that_all_share(fitted, alloys):
    potential, vector = fitted.model.potential, fitted.model.potential.flatten(fitted.model.arrays)
    prior = potential.prior(fitted.model.arrays, alloys)
    diagonal = potential.unflatten(prior.curvature(vector, np.eye(len(vector))).diagonal())
    assert (diagonal["elements"][:, : len(diagonal["weights"])] > 100 * diagonal["weights"]).all()
    assert all(diagonal[name].min() > 0 for name in ("hidden", "elements"))


@pytest.mark.parametrize("method", [None, "mf", "tucker"])
@pytest.mark.parametrize("has_gap", [False, True])
def test_the_priors_matrix_in_the_factors_is_its_curvature(fitted, alloys, method, has_gap):
    potential, arrays = fitted.model.potential, fitted.model.arrays
    dimers = [Atoms(pair, [[0, 0, 0], [r, 0, 0]]) for pair, r in (("Ni2", 2), ("Cu2", 2), ("NiCu", 3))]
    prior = potential.prior(
        arrays, tnmlip.Dataset(tnmlip.read(dimers), alloys.species) if has_gap else alloys
    )
    space = space_of(potential, formats_for(potential, method, [(2,), (2,)]) if method else {})
    points = space.decompose(arrays)
    changes = space.differential(points, np.eye(space.dimension()))
    directions = np.hstack([each.reshape(len(each), -1) for each in changes.values()])
    expected = directions @ prior.curvature(potential.flatten(space.to_dense(points)), directions).T
    found = prior_model(potential, prior, space, points).matrix
    np.testing.assert_allclose(found, expected, atol=1e-10 * np.abs(expected).max())


def test_sizes_grow_and_an_option_wins_over_its_size(alloys):
    made = [ETN.create(alloys, 5.0, size=size) for size in ("small", "medium", "large")]
    assert (np.diff([each.costs(alloys).total for each in made]) > 0).all()
    changed = ETN.create(alloys, 5.0, size="small", neurons=0)
    assert (changed.train, changed.neurons, "hidden" in changed.blocks) == (made[0].train, 0, False)
    assert ETN.create(alloys, 5.0, size="large", channels=(3, 2)).train.channels == (3, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": "huge"}, "small, medium or large"),
        ({"neurons": -1}, "from 0 to 256"),
        ({"neurons": 2, "depth": 5}, "a depth of 2 to 4"),
        ({"neurons": 2, "radial_basis_size": (4, 4, 4, 4, 3)}, "one radial_basis_size"),
        ({"core_ranks": (1, 1, 1, 1, 0)}, "at least 1"),
        ({"neurons": 256, "channels": (8, 8, 8)}, "lower channels, core_ranks or neurons"),
    ],
)
def test_bad_options_are_refused(alloys, options, message):
    with pytest.raises(InputError, match=message):
        ETN.create(alloys, 5.0, **options)
