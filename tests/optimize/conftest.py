from collections import Counter

import numpy as np
import pytest

from tnmlip.lowrank import CP, Tucker
from tnmlip.lowrank.methods import make
from tnmlip.optimize import Space, project

SHAPE = (3, 3, 2, 4)
RANKS = {"dense": None, "mf": 4, "mfra": 4, "r-mf": 4, "tf": (2, 4, 2), "r-tf": (2, 4, 2), "tucker": 2}
RANKS |= {"cp": 2, "sparse": 72}


class ToyPotential:
    """Least squares shaped like a potential: densities linear in a tensor, and a polynomial of them.

    The labels come from a tensor of the format `kind`. The polynomial has one term twice and
    one that is zero, so the linear block is exactly singular, and its terms span six orders of magnitude.
    """

    linear = ("linear",)
    scales = np.array([1.0, 1e3, 1e-3, 1.0, 0.0])

    def __init__(self, kind, noise=0.0):
        random = np.random.default_rng(0)
        tensor = kind.to_dense(kind.decompose(random.normal(size=SHAPE)))
        tensor /= np.linalg.norm(tensor)
        self.inputs = random.normal(size=(300, tensor.size))
        self.labels = self.terms(tensor) @ [0.5, 1e-3, 1e2, 0, 0] + noise * random.normal(size=300)
        self.start = {"radial": tensor + 0.04 * random.normal(size=SHAPE), "linear": np.zeros(5)}
        self.calls = Counter()

    def space(self, method, **options):
        return Space({"radial": SHAPE, "linear": (5,)}, {"radial": make(method, RANKS[method], **options)})

    def terms(self, tensor):
        return (self.inputs @ tensor.ravel())[:, None] ** [0, 1, 2, 0, 0] * self.scales

    def residuals(self, arrays):
        return self.terms(arrays["radial"]) @ arrays["linear"] - self.labels

    def jacobian(self, arrays):
        weights = arrays["linear"] * self.scales
        slopes = weights[1] + 2 * weights[2] * (self.inputs @ arrays["radial"].ravel())
        return np.hstack([slopes[:, None] * self.inputs, self.terms(arrays["radial"])])

    def loss(self, arrays):
        return np.mean(self.residuals(arrays) ** 2)

    def loss_and_gradient(self, arrays):
        self.calls["loss_and_gradient"] += 1
        gradient = 2 * self.residuals(arrays) @ self.jacobian(arrays) / len(self.labels)
        return self.loss(arrays), {"radial": gradient[:-5].reshape(SHAPE), "linear": gradient[-5:]}

    def solve_linear(self, arrays):
        self.calls["solve_linear"] += 1
        solved = {**arrays, "linear": np.linalg.lstsq(self.terms(arrays["radial"]), self.labels)[0]}
        return solved, self.loss(solved)

    def gauss_newton(self, space, points):
        self.calls["gauss_newton"] += 1
        arrays = space.to_dense(points)
        jacobian = self.jacobian(arrays)
        residuals = self.residuals(arrays)
        gradient = 2 * residuals @ jacobian / len(self.labels)
        gradients = {"radial": gradient[:-5].reshape(SHAPE), "linear": gradient[-5:]}
        matrix = project(space, points, 2 * jacobian.T @ jacobian / len(self.labels))
        return np.mean(residuals**2), space.pull_back(points, gradients), matrix


@pytest.fixture
def toy(request):
    """Every format in RANKS holds the Tucker tensor but CP, which has one of its own rank."""
    is_cp = "method" in request.fixturenames and request.getfixturevalue("method") == "cp"
    return ToyPotential(CP(2) if is_cp else Tucker(2))


@pytest.fixture
def noisy_toy():
    return ToyPotential(Tucker(2), noise=0.1)
