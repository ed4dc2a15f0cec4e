"""Fitting, compressing and exporting through the public interface."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms

import tnmlip
from tnmlip.testing.structures import random_structure

SMALL = {"potential": "ace", "n_max": (2, 1), "l_max": 1, "radial_basis_size": 4}


def forces(model, data):
    return np.vstack([frame.forces for frame in model.predict(data)])


@pytest.fixture(scope="module")
def teacher(make_yace, tmp_path_factory):
    path = tmp_path_factory.mktemp("ace") / "teacher.yace"
    path.write_text(make_yace(prehc=5, lambdahc=1).text())
    return tnmlip.load(path)


@pytest.fixture(scope="module")
def data(teacher):
    rng = np.random.default_rng(0)
    frames = [
        random_structure("triclinic", rng.choice(teacher.species, 6).tolist(), 4.5, rng) for _ in range(30)
    ]
    return teacher.predict(tnmlip.Dataset(frames))


@pytest.mark.parametrize(
    ("folding", "method", "stored"), [("pair", "mf", 3 * 16), ("joint", "tf", 6 + 16 + 8 + 4)]
)
def test_a_fit_is_the_same_once_saved_or_exported(data, tmp_path, folding, method, stored):
    model = tnmlip.fit(
        data, **SMALL, folding=folding, method=method, rank=2, prior=1e-3, max_iter=3, untested=True
    ).model
    assert model.counts.radial_stored == stored
    model.save(tmp_path / "fit.tnmlip")
    model.export(tmp_path / "fit.yace")
    for name in "fit.tnmlip", "fit.yace":
        assert forces(tnmlip.load(tmp_path / name), data) == pytest.approx(forces(model, data), abs=1e-9)


def test_a_file_with_an_embedding_is_compressed_better_than_by_truncation(teacher, data):
    truncated = {}
    for name, array in teacher.arrays.items():
        if teacher.potential.blocks[name].radial:
            left, values, right = np.linalg.svd(array.reshape(len(array), -1))
            array = left[:, :2] * values[:2] @ right[:2]
        truncated[name] = array
    plain = teacher.with_parameters(teacher.potential.flatten(truncated))
    small = tnmlip.compress(teacher, data, method="mf", rank=2, prior="off", max_iter=10).model
    assert small.evaluate(data).force_rmse < plain.evaluate(data).force_rmse / 3


def test_the_prior_holds_a_pair_that_is_only_seen_near_the_cutoff():
    rng = np.random.default_rng(0)
    salts = [Atoms("NaClNa", [[-2.42, 0, 0], [0, 0, 0], [2.42, 0, 0]]) for _ in range(40)]
    for seed, salt in enumerate(salts):
        salt.rattle(0.05, seed=seed)
    noisy = [replace(frame, energy=0.0, forces=rng.normal(0, 0.01, (3, 3))) for frame in tnmlip.read(salts)]
    with pytest.warns(tnmlip.TnmlipWarning, match="no Cl-Cl pair"):
        model = tnmlip.fit(tnmlip.Dataset(noisy), **SMALL, prior=1.0, max_iter=0).model
    bent = Atoms("NaClNa", [[-2.0, 1.36, 0], [0, 0, 0], [2.0, 1.36, 0]])
    assert np.abs(forces(model, [bent])).max() < 1.0
