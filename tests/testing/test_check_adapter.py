"""`check_adapter` passes a correct adapter, and pins each planted fault on the right property."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pytest
from hypothesis import given

from tnmlip import InputError
from tnmlip.adapter import Prior, Settings
from tnmlip.data import neighbour_list
from tnmlip.testing import adapter as module
from tnmlip.testing import check_adapter
from tnmlip.testing.structures import KINDS, random_structure, structures
from tnmlip_mtp import MTP

SLIGHTLY = 1.001


def test_the_mtp_passes_every_property():
    verdict = check_adapter("mtp", max_examples=10)
    assert verdict
    assert len(verdict.findings) == 17


class Small(MTP):
    """Batches keep their frames, for the faults to use."""

    check_options: ClassVar = {"level": 6, "radial_basis_size": 2}

    def prepare(self, frames):
        batch = super().prepare(frames)
        batch.source = frames
        return batch


class DroppedForceTerm(Small):
    def predict(self, arrays, batch):
        prediction = super().predict(arrays, batch)
        without_last = super().predict({**arrays, "moments": np.r_[arrays["moments"][:-1], 0]}, batch)
        return prediction._replace(forces=without_last.forces)


class WrongVirialSign(Small):
    def predict(self, arrays, batch):
        prediction = super().predict(arrays, batch)
        return prediction._replace(virials=-prediction.virials)


class WrongRadialGradient(Small):
    def pull_back(self, arrays, batch, cotangents):
        gradients = super().pull_back(arrays, batch, cotangents)
        return {**gradients, "radial": SLIGHTLY * gradients["radial"]}


class ExtraEnergy(Small):
    def predict(self, arrays, batch):
        prediction = super().predict(arrays, batch)
        extra = [self.extra(frame, neighbour_list(frame, self.cutoff)) for frame in batch.source]
        return prediction._replace(energies=prediction.energies + 1e-3 * np.array(extra))


class PrefersAnAxis(ExtraEnergy):
    def extra(self, frame, pairs):
        return np.sum(pairs.vector[:, 2] ** 2)


class Chiral(ExtraEnergy):
    def extra(self, frame, pairs):
        return np.linalg.det(frame.cell)


class PrefersAPlace(ExtraEnergy):
    def extra(self, frame, pairs):
        return np.sum(frame.positions**2)


class PrefersAnOrder(ExtraEnergy):
    def extra(self, frame, pairs):
        return frame.numbers[0]


class NotExtensive(ExtraEnergy):
    def extra(self, frame, pairs):
        return 1.0


class JumpsAtTheCutoff(ExtraEnergy):
    def extra(self, frame, pairs):
        return len(pairs.centre)


class KinkAtTheCutoff(Small):
    check_options: ClassVar = {"level": 2, "radial_basis_size": 1}

    def describe(self):
        description = super().describe()
        return replace(description, basis=description.basis._replace(formula=straight_line))


def straight_line(r, constants):
    return [constants[2] - r]


class MixesFrames(Small):
    def predict(self, arrays, batch):
        prediction = super().predict(arrays, batch)
        return prediction._replace(energies=prediction.energies[::-1])


class FalselyLinear(Small):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.blocks["radial"] = replace(self.blocks["radial"], linear=True)


class MissingColumn(Small):
    def jacobian(self, arrays, batch, names, *, virials):
        prediction, jacobian = super().jacobian(arrays, batch, names, virials=virials)
        return prediction, jacobian._make(part if part is None else part[..., 1:] for part in jacobian)


class WrongSiteGradients(Small):
    def site_gradients(self, arrays, batch):
        columns, gradients = super().site_gradients(arrays, batch)
        return columns, SLIGHTLY * gradients


class ForgetsItsScaling(Small):
    def settings(self):
        values, tables = super().settings().values, super().settings().tables
        return Settings({**values, "radial": {**values["radial"], "scaling": 1.0}}, tables)


class ExportsFewDigits(Small):
    def export(self, arrays):
        return super().export({name: array.round(3) for name, array in arrays.items()})


@dataclass
class Ridge(Prior):
    """x · x, with factors on its gradient and on its curvature's entries for radial and linear parameters."""

    linear: np.ndarray
    on_gradient: float = 1.0
    on_radial: float = 1.0
    on_linear: float = 1.0

    def penalty(self, vector):
        return vector @ vector, 2 * vector * np.where(self.linear, 1.0, self.on_gradient)

    def curvature(self, vector, directions):
        return 2 * directions * np.where(self.linear, self.on_linear, self.on_radial)


def with_ridge(**fault):
    class WithRidge(Small):
        def prior(self, arrays, data):
            return Ridge(~self.mask(["radial"]), **fault)

    return WithRidge


@pytest.mark.parametrize(
    ("adapter", "broken", "sound", "atoms"),
    [
        (DroppedForceTerm, "the forces", "the virial", 2),
        (WrongVirialSign, "the virial", "the forces", 2),
        (WrongRadialGradient, "dL/dC", "the Jacobian", 2),
        (PrefersAnAxis, "rotation", "translation", 2),
        (Chiral, "reflection", "rotation", 1),
        (PrefersAPlace, "translation", "rotation", 1),
        (PrefersAnOrder, "permutation", "rotation", 2),
        (NotExtensive, "repetition", "the forces", 1),
        (JumpsAtTheCutoff, "cutoff", "the forces", 1),
        (KinkAtTheCutoff, "cutoff", "the forces", 1),
        (MixesFrames, "a batch", "rotation", 2),
        (FalselyLinear, "jointly linear", "dL/dC", 2),
        (MissingColumn, "the Jacobian", "dL/dC", 1),
        (WrongSiteGradients, "site gradients", "the Jacobian", 1),
        (ForgetsItsScaling, "settings", "exported", 2),
        (ExportsFewDigits, "exported", "settings", 1),
        (with_ridge(on_gradient=SLIGHTLY), "prior", "a batch", 0),
        (with_ridge(on_radial=-0.01), "prior", "a batch", 0),
        (with_ridge(on_linear=SLIGHTLY), "prior", "a batch", 0),
    ],
)
def test_a_planted_fault_is_caught_and_shrunk(monkeypatch, adapter, broken, sound, atoms):
    # Shrinking is slow, so only the two properties in question are tried.
    claims = module._properties
    monkeypatch.setattr(
        module,
        "_properties",
        lambda subject: [each for each in claims(subject) if broken in each.name or sound in each.name],
    )
    verdict = check_adapter(adapter, max_examples=15)
    (failure,) = verdict.failures
    assert len(verdict.findings) == 2
    assert broken in failure.name
    assert "Error" not in failure.failure
    assert sum(map(len, failure.counterexample.frames)) <= atoms
    assert "counterexample: parameters of seed" in str(verdict)


def test_the_ridge_without_a_fault_passes():
    assert check_adapter(with_ridge(), max_examples=1)


def test_a_start_of_the_wrong_shape_is_the_only_finding():
    class Misshapen(Small):
        def start(self, data, rng):
            return {**super().start(data, rng), "species": np.zeros(1)}

    (finding,) = check_adapter(Misshapen).findings
    assert "species the shape (1,)" in finding.failure


def test_bad_options_are_refused():
    with pytest.raises(InputError, match="no option 'depth', only: level"):
        check_adapter("mtp", options={"depth": 3})
    with pytest.raises(InputError, match="level"):
        check_adapter("mtp", options={"level": 7})


@given(structures(["Na", "Cl"], 4.0))
def test_atoms_keep_clear_of_each_other_and_of_the_cutoff(frame):
    distances = np.linalg.norm(neighbour_list(frame, 4.1).vector, axis=1)
    assert set(frame.numbers) <= {11, 17}
    assert np.all(distances > 1.4)
    assert np.all(abs(distances - 4.0) > 1e-3)


def test_each_kind_is_what_its_name_says():
    rng = np.random.default_rng(0)
    frames = {kind: random_structure(kind, ["W"], 5.0, rng) for kind in KINDS}
    periodic = {kind: sum(frame.pbc) for kind, frame in frames.items()}
    assert periodic == {"molecule": 0, "triclinic": 3, "small cell": 3, "slab": 2, "wire": 1, "lone atom": 0}
    assert np.linalg.norm(frames["small cell"].cell, axis=1).max() < 5.0
    with pytest.raises(InputError, match="choose from molecule"):
        random_structure("liquid", ["W"], 5.0, rng)
