import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from tnmlip.data import Dataset, frame_from_atoms, read
from tnmlip.data.summary import PairSummary, pair_statistics, summarize


@pytest.fixture
def alloys():
    """Energies that differ by 100 eV/atom with the composition, and by 0.02 otherwise."""
    generator = np.random.default_rng(0)
    frames = []
    for index in range(20):
        atoms = bulk("Cu", cubic=True)
        atoms.numbers[: index % 5] = 46
        atoms.rattle(0.05, seed=index)
        energy = -4 - 100 * (index % 5) + generator.normal(0, 0.08)
        forces = generator.normal(size=(4, 3))
        frames.append(replace(frame_from_atoms(atoms), energy=energy, forces=forces, virial=np.eye(3)))
    return frames


def test_counts_and_pairs():
    water = Atoms("OH2", [[0, 0, 0], [1, 0, 0], [0, 1.1, 0]], info={"energy": -14.0})
    data = read([water, Atoms("H2", [[0, 0, 0], [0, 0, 0.75]]), water], "O,H")
    summary = summarize(data)
    assert (summary.frames, summary.atoms, summary.compositions) == (3, 8, {"H2O": 2, "H2": 1})
    assert summary.labels == {"energy": 2, "forces": 0, "stress": 0}
    assert summary.pairs == [
        PairSummary(("O", "O"), 0, None, None),
        PairSummary(("O", "H"), 4, 1.0, "structure 1"),
        PairSummary(("H", "H"), 3, 0.75, "structure 2"),
    ]
    assert json.loads(json.dumps(asdict(summary), allow_nan=False))["duplicates"] == [[0, 2]]
    counts, shortest = pair_statistics(data, ["H", "O"], 1.05)
    assert (counts.tolist(), shortest.tolist()) == ([[2, 2], [2, 0]], [[0.75, 1], [1, np.inf]])


def test_an_empty_dataset():
    assert summarize(Dataset([], "H")).pairs == [PairSummary(("H", "H"), 0, None, None)]


def test_duplicates_survive_rounding_and_near_misses_do_not(alloys):
    rounded = replace(alloys[3], positions=alloys[3].positions.round(6))
    strained = replace(alloys[4], cell=alloys[4].cell * 1.0001)
    moved = replace(alloys[5], positions=alloys[5].positions + 1e-4 * np.eye(4, 3))
    assert summarize(Dataset([*alloys, rounded, strained, moved, alloys[3]])).duplicates == [[3, 20, 23]]


def test_outliers(alloys):
    assert summarize(Dataset(alloys)).outliers == []
    alloys[1] = replace(alloys[1], energy=0.0)
    alloys[2] = replace(alloys[2], energy=alloys[2].energy - 4)
    alloys[7] = replace(alloys[7], forces=50 * alloys[7].forces)
    alloys[8] = replace(alloys[8], virial=160 * alloys[8].virial)
    alloys[9] = replace(alloys[9], positions=alloys[9].positions[[0, 0, 2, 3]])
    outliers = summarize(Dataset(alloys)).outliers
    found = [(outlier.index, outlier.quantity) for outlier in outliers]
    assert found == [(1, "energy"), (2, "energy"), (7, "force"), (8, "stress"), (9, "distance")]
    assert outliers[1].value == pytest.approx(-1, abs=0.1)
