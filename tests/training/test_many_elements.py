from dataclasses import replace

import numpy as np
import pytest
from ase.build import molecule
from ase.calculators.emt import EMT
from ase.data import atomic_numbers

import tnmlip
from tnmlip.cli import main
from tnmlip.data.emt import emt_alloys
from tnmlip.engine import Wall
from tnmlip.lowrank.methods import make
from tnmlip.model import sums as sums_module
from tnmlip.model.factors import space_of
from tnmlip.model.shard import Weights
from tnmlip.model.sums import LocalSums
from tnmlip.training.objective.prior import block_curvature, prior_model

KINDS = {28: "Ni Co Fe Mn Cr V Ti", 29: "Cu Zn Ga Pd Rh Ru Mo", 79: "Au Pt Ir Os Re W Ta"}
pytestmark = pytest.mark.filterwarnings("ignore:the data has")


@pytest.fixture(scope="module")
def many(alloys):
    """Each frame's three elements become any of seven others that behave just as they do."""
    random, frames = np.random.default_rng(0), []
    for frame in [*alloys] * 3:
        table = np.zeros(100, dtype=int)
        table[list(KINDS)] = [atomic_numbers[random.choice(each.split())] for each in KINDS.values()]
        frames.append(replace(frame, numbers=table[frame.numbers]))
    return tnmlip.read(frames)


@pytest.fixture(scope="module")
def start(many):
    return tnmlip.fit(many, level=6, rank=2, prior="off", max_iter=0).model


@pytest.mark.parametrize("method", ["mf", "r-mf", "tf", "r-tf", "tucker", "cp", "mf+sparse", "ima,jna->ijmn"])
def test_the_normal_equations_in_the_factors_are_those_of_the_dense_tensor(start, many, method, monkeypatch):
    potential, random = start.potential, np.random.default_rng(0)
    arrays = {**start.arrays, "radial": random.normal(size=start.arrays["radial"].shape)}
    space = space_of(potential, {"radial": make(method, (1, 500) if "+" in method else 2)})
    points, sums = space.decompose(arrays), LocalSums(potential, many[:12], Weights(), 2)
    _, gradient = sums.loss_and_gradient(space.to_dense(points))
    found = sums.gauss_newton(space, points)
    assert sums_module.works_in_factors(potential, space)
    np.testing.assert_allclose(
        found.gradient,
        space.pull_back(points, potential.unflatten(gradient)),
        atol=1e-8 * np.abs(found.gradient).max(),
    )

    tangents = random.normal(size=(2, space.dimension()))
    changes = np.hstack([each.reshape(2, -1) for each in space.differential(points, tangents).values()])
    rows = [shard.rows(space.to_dense(points), potential.blocks) for shard in sums.shards]
    moved = np.vstack([each.jacobian @ changes[:, each.columns].T for each in rows])
    np.testing.assert_allclose(tangents @ found.matrix @ tangents.T, 2 * moved.T @ moved, rtol=1e-4)

    prior = potential.prior(start.arrays, many)
    expected = prior.curvature(potential.flatten(space.to_dense(points)), changes) @ changes.T
    np.testing.assert_allclose(
        tangents @ prior_model(potential, prior, space, points).matrix @ tangents.T, expected, rtol=1e-7
    )


def test_pairs_have_their_own_walls_only_with_enough_data_or_unlike_bonds(many, alloys):
    ethanol = molecule("CH3CH2OH", calculator=EMT())
    ethanol.get_forces()
    cases = many, alloys, emt_alloys(90, alloys.species), tnmlip.read([ethanol])
    kinds = [len(np.unique(Wall.fit(each, 5.0).factors.reshape(-1, 2), axis=0)) for each in cases]
    assert kinds == [1, 1, 6, 6]


def test_the_priors_structure_holds_for_the_linear_blocks(start, many):
    potential, prior = start.potential, start.potential.prior(start.arrays, many)
    wanted = potential.mask(["species", "moments"])
    directions = np.zeros((wanted.sum(), len(wanted)))
    directions[:, wanted] = np.eye(wanted.sum())
    expected = prior.curvature(potential.flatten(start.arrays), directions)[:, wanted]
    np.testing.assert_allclose(
        block_curvature(potential, prior, start.arrays, ["species", "moments"]), expected, atol=1e-12
    )


@pytest.mark.filterwarnings("ignore:of the .* distinct frames, only very few")
def test_keep_races_the_formats_and_infers_the_pairs_that_the_data_lacks(many, tmp_path, capsys):
    train, valid = many[:-12], many[-12:]
    with pytest.warns(tnmlip.TnmlipWarning, match=r"none of \d+ of the 231 kinds of pair") as caught:
        result = tnmlip.fit(train, valid=valid, level=6, keep=0.03, max_iter=12, guard="off", untested=True)
    compared = result.summary()["compared"]
    assert sum("kinds of pair" in str(each.message) for each in caught) == 1
    assert {"tf", "tucker", "cp"} <= {each["method"] for each in compared}
    assert result.model.method == min(compared, key=lambda each: each["loss"])["method"]
    assert result.valid.force_rmse < np.concatenate([frame.forces for frame in valid]).std() / 3

    result.model.save(tmp_path / "many.tnmlip")
    tnmlip.write(tmp_path / "many.extxyz", train)
    assert (
        main(["inspect", str(tmp_path / "many.tnmlip")])
        == main(["inspect", str(tmp_path / "many.extxyz")])
        == 0
    )
    printed = capsys.readouterr().out
    assert "compared" in printed
    assert len(printed.splitlines()) < 80
    tnmlip.report(result.model, valid, tmp_path / "many.html")
    assert "Map of the elements" in (tmp_path / "many.html").read_text()
