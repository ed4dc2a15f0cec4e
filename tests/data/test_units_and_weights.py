from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr, GPa, Hartree

import tnmlip
from tnmlip import InputError, TnmlipWarning, read
from tnmlip.adapter import find_adapter
from tnmlip.data.magnitudes import suspect_units


def extxyz(keys="", columns="", values=("", "")):
    head = f'Lattice="3 0 0 0 3 0 0 0 3" Properties=species:S:1:pos:R:3:forces:R:3{columns} energy=-2 {keys}'
    return f"2\n{head}\nMo 0 0 0 0.5 0 0 {values[0]}\nMo 1.5 1.5 1.5 -0.5 0 0 {values[1]}\n"


def test_declared_units_are_honoured(read_text):
    keys = 'stress="2 0 0 0 2 0 0 0 2" energy_unit=Hartree forces_unit=Hartree/Bohr stress_unit=GPa'
    (frame,) = read_text(extxyz(keys))
    found = frame.energy, frame.forces[0, 0], -frame.virial[0, 0] / 27
    assert found == pytest.approx((-2 * Hartree, 0.5 * Hartree / Bohr, 2 * GPa))


def test_named_units_convert_with_their_sign(read_text):
    text = extxyz('stress="20 0 0 0 20 0 0 0 20"')
    (frame,) = read_text(text, energy_unit="hartree", length_unit="bohr", stress_unit="-kbar")
    found = frame.energy, frame.cell[0, 0], frame.forces[0, 0], -frame.virial[0, 0] / frame.volume
    assert found == pytest.approx((-2 * Hartree, 3 * Bohr, 0.5 * Hartree / Bohr, -2 * GPa))
    with pytest.raises(InputError, match="furlong"):
        read_text(text, length_unit="furlong")


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        (lambda each: {"virial": each.virial * 1e4 / GPa}, "--stress-unit bar"),
        (lambda each: {"forces": each.forces * 1000}, "--energy-unit meV"),
        (lambda each: {"positions": each.positions / Bohr, "cell": each.cell / Bohr}, "--length-unit bohr"),
        (
            lambda each: {"positions": each.positions / 10, "cell": each.cell / 10, "virial": None},
            "--length-unit nm",
        ),
    ],
)
def test_absurd_magnitudes_are_named_and_stop_a_fit(alloys, change, advice):
    frames = [replace(frame, **change(frame)) for frame in alloys]
    assert advice in " ".join(suspect_units(frames))
    with pytest.raises(InputError, match=f"{advice}.*--trust-units"):
        tnmlip.fit(frames, untested=True)


@pytest.mark.filterwarnings("ignore::tnmlip.TnmlipWarning")
def test_a_user_may_insist(alloys):
    assert tnmlip.inspect(alloys)["suspect_units"] in ([], ())
    frames = [replace(frame, forces=frame.forces * 1000) for frame in alloys]
    assert tnmlip.fit(frames, level=4, prior="off", max_iter=1, trust_units=True).iterations == 1


def test_sigmas_become_weights_on_request(read_text):
    text = extxyz("energy_sigma=0.001 force_sigma=0.1") + extxyz("energy_sigma=0.1 force_sigma=0.2")
    with pytest.warns(TnmlipWarning, match="--sigma-weights"):
        assert read_text(text)[1].weights == (1, 1, 1)
    first, second = (frame.weights for frame in read_text(text, sigma_weights=True))
    assert (second.energy / first.energy, second.force / first.force) == pytest.approx((1e-4, 0.25))


def test_config_types_have_weights(read_text):
    text = extxyz("config_type=bulk") + extxyz("config_type=liquid") + extxyz()
    frames = read_text(text, config_type_weights="bulk=2,liquid=0.1:1:0,default=3")
    assert [frame.weights for frame in frames] == [(2, 2, 2), (0.1, 1, 0), (3, 3, 3)]
    with pytest.warns(TnmlipWarning, match="no frame has config_type=blk"):
        read_text(text, config_type_weights={"blk": 2})


def test_each_atoms_force_has_a_weight_that_the_loss_uses_and_files_keep(model, alloys, tmp_path):
    frame = alloys[0]
    weights = np.arange(len(frame), dtype=float)
    tnmlip.write(tmp_path / "a.extxyz", [replace(frame, force_weights=weights)])
    misses = ((model.predict([frame])[0].forces - frame.forces) ** 2).sum(axis=1)
    errors = model.evaluate(tmp_path / "a.extxyz", energy_weight=0, force_weight=1, stress_weight=0)
    assert errors.loss == pytest.approx(weights @ misses)


@pytest.mark.filterwarnings("ignore::tnmlip.TnmlipWarning")
@pytest.mark.parametrize("potential", ["mtp", "ace", "etn"])
def test_isolated_atoms_have_their_energies_exactly(alloys, potential):
    lone = Atoms("Cu", cell=[20, 20, 20], pbc=True, info={"energy": 3.25})
    options = {"potential": potential, "prior": 0.01, "guard": "off", "max_iter": 2}
    options |= find_adapter(potential).check_options
    model = tnmlip.fit([alloys[:8], lone], isolated_energy="Ni=4.5", untested=True, **options).model
    assert [frame.energy for frame in model.predict([Atoms("Cu"), Atoms("Ni")])] == pytest.approx(
        [3.25, 4.5], abs=1e-10
    )


def test_a_better_order_of_numbered_types_is_suggested(model, alloys, tmp_path):
    tnmlip.write(tmp_path / "a.cfg", alloys)
    text = (tmp_path / "a.cfg").read_text()
    (tmp_path / "a.cfg").write_text("".join(line for line in text.splitlines(True) if "Feature" not in line))
    with pytest.warns(TnmlipWarning, match="--species Ni,Cu,Au"):
        model.evaluate(read(tmp_path / "a.cfg", "Au,Ni,Cu"))
