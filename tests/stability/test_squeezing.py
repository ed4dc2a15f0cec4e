import json
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT

import tnmlip
from tnmlip.cli import main
from tnmlip.stability import Stability
from tnmlip.stability.squeezing import Collapse


@pytest.fixture(scope="module")
def copper():
    """Cells near the ground state, which say nothing of high pressures."""
    rng, frames = np.random.default_rng(0), []
    for spacing in np.linspace(3.53, 3.67, 12):
        atoms = bulk("Cu", a=spacing, cubic=True).repeat((2, 2, 1))
        atoms.rattle(0.08, rng=rng)
        atoms.calc = EMT()
        atoms.get_stress()
        frames.append(atoms)
    return tnmlip.read(frames)


def lowest_rise(model, least):
    """Of any squeezed crystal over fcc copper, in eV an atom."""
    cells = [ground := bulk("Cu", a=3.59)]
    for name in ("bcc", "fcc", "hcp", "sc", "diamond"):
        for share in np.linspace(0.7, least, 13):
            cell = bulk("Cu", name, a=3, covera=1.633 if name == "hcp" else None)
            cell.set_cell(
                cell.cell * np.cbrt(share * ground.cell.volume * len(cell) / cell.cell.volume), True
            )
            cells.append(cell)
    energies = [frame.energy / len(frame) for frame in model.predict(cells)]
    return min(energies[1:]) - energies[0]


@pytest.mark.filterwarnings("ignore:the .*data has a .* distance of")
@pytest.mark.parametrize(("core", "least"), [("off", 0.4), ("zbl", 0.2)])
def test_a_default_fit_has_no_false_ground_state(copper, core, least):
    result = tnmlip.fit(copper, level=12, core=core, max_iter=20)
    assert result.stability.is_safe
    assert lowest_rise(result.model, least) > 0


@pytest.mark.filterwarnings("ignore:the .*data has a .* distance of")
def test_a_foreign_model_that_collapses_is_not_safe_and_the_volume_is_given(copper, tmp_path, capsys):
    """Its term of highest degree is made ever more negative, which hardly shows on the data."""
    model = tnmlip.fit(copper, level=8, prior=0.01, max_iter=8).model
    potential, moments = model.potential, model.arrays["moments"].copy()
    dense, loose = (potential.prepare(tnmlip.read(bulk("Cu", a=spacing))) for spacing in (2.7, 3.6))
    terms = [potential.site_gradients(model.arrays, batch)[1][0, -len(moments) :] for batch in (dense, loose)]
    steepest = np.abs(terms[0] / np.maximum(np.abs(terms[1]), 1e-6)).argmax()
    moments[steepest] -= 2 * potential.predict(model.arrays, dense).energies[0] / terms[0][steepest]
    holed = model.with_parameters(np.r_[model.parameters[: -len(moments)], moments])
    assert lowest_rise(model, 0.4) > 0 > lowest_rise(holed, 0.4)

    holed.export(tmp_path / "holed.mtp")
    tnmlip.write(tmp_path / "a.extxyz", copper.unlabelled())
    assert main(["stability", str(tmp_path / "holed.mtp"), str(tmp_path / "a.extxyz"), "--json"]) == 0
    output, errors = capsys.readouterr()
    found = json.loads(output)
    assert not found["safe"]
    assert found["collapse"]["volume"] == pytest.approx(11.6 * found["collapse"]["share"], rel=0.1)
    assert f"squeezed to {found['collapse']['volume']:.1f} Å³ an atom" in errors


def test_a_liquid_that_only_collapses_as_its_atoms_cluster_is_found_and_repaired(public_data):
    """At 500 K and 1 bar this model blows up within 10 ps. Neither heat nor a still cell shows that."""
    model = tnmlip.load(Path(__file__).parents[1] / "fixtures" / "clustering.tnmlip")
    train = tnmlip.read(public_data / "nak" / "train.extxyz.gz")
    with pytest.warns(tnmlip.TnmlipWarning, match="collapses when the data's own Na-K at 1050 K is squeezed"):
        before = tnmlip.fit(train, start=model, prior=7e-4, guard="off", max_iter=1)
    after = tnmlip.fit(train, start=model, prior=7e-4, max_iter=10)
    assert after.stability.is_safe
    assert after.train.force_rmse < 1.05 * before.train.force_rmse


def test_safe_has_one_definition():
    assert Stability(400, 1400, (None, None)).is_safe
    assert Stability(400, 3000, (None, 1500)).is_safe
    assert not Stability(400, 3000, (None, 1300)).is_safe
    assert not Stability(2000, 10_000, (3900,)).is_safe
    assert not Stability(400, 3000, (None,), collapse=Collapse("bcc Mo", 9.0, 0.6)).is_safe


def test_a_test_that_stays_cold_shows_nothing(model, alloys):
    found = tnmlip.check_stability(model, alloys, max_temperature=300)
    assert (found.breakdown_temperature, found.is_safe, found.has_failed) == (None, False, False)
    assert "could show that it is safe" in str(found)


def test_the_attraction_of_distant_dimers_is_no_hole():
    dimers = [Atoms("Cu2", [[0, 0, 0], [r, 0, 0]], calculator=EMT()) for r in np.linspace(1.7, 4.4, 25)]
    for atoms in dimers:
        atoms.get_forces()
    data = tnmlip.read(dimers)
    found = tnmlip.check_stability(tnmlip.fit(data, level=2, prior=1e-4).model, data, max_temperature=500)
    assert found.barriers["Cu-Cu"].height > 5
    assert (found.barriers["Cu-Cu"].distance or 0) < 1.7
