"""Small `.yace` documents, and a plain complex-arithmetic evaluator that shares no code with the adapter."""

from itertools import product
from math import cos, exp, pi, sqrt

import numpy as np
import pytest
import yaml
from ase import Atoms
from scipy.special import eval_chebyt, lpmv, poch

from tnmlip.data import frame_from_atoms
from tnmlip_ace import ACE

DEGREES = [(0, 0), (1, 1), (2, 2), (1, 0, 1), (1, 1, 2), (2, 2, 2), (1, 1, 1, 1), (0, 1, 1, 2, 0)]


class Yace:
    """A two-element file as a dictionary, with unlike bonds and random couplings."""

    def __init__(self, basis="SBessel", npoti="FinnisSinclairShiftedScaled", **bond_fields):
        rng = np.random.default_rng(0)
        embedding = {"npoti": npoti, "rho_core_cutoff": 100000, "drho_core_cutoff": 250}
        self.document = {
            "elements": ["No", "Y"],  # both are booleans to YAML 1.1
            "E0": [-1.5, 0.25],
            "deltaSplineBins": 0.001,
            "embeddings": {
                0: {"ndensity": 2, "FS_parameters": [0.8, 1, 1.3, 0.5], **embedding},
                1: {"ndensity": 1, "FS_parameters": [0.7, 0.75], **embedding},
            },
            "bonds": {pair: _bond(pair, basis, rng) | bond_fields for pair in product(range(2), repeat=2)},
            "functions": {centre: _functions(centre, 2 - centre, rng) for centre in range(2)},
        }

    def __getitem__(self, key):
        return self.document[key]

    def text(self):
        return yaml.safe_dump(self.document, default_flow_style=None, sort_keys=False, width=10**6)

    def read(self):
        return ACE.read(self.text().encode(), "test.yace", None)

    def energy(self, atoms):
        """Of a cluster, from the analytic radial functions."""
        types = [self["elements"].index(symbol) for symbol in atoms.symbols]
        return sum(self._site_energy(types, atoms.positions - x, i) for i, x in enumerate(atoms.positions))

    def _site_energy(self, types, vectors, i):
        inner_kind = list(self["bonds"].values())[-1].get("inner_cutoff_type", "density")
        neighbours, core = [], 0.0
        for j, vector in enumerate(vectors):
            bond, r = self["bonds"][types[i], types[j]], np.linalg.norm(vector)
            if j == i or r >= bond["rcut"]:
                continue
            inner = bond.get("rcut_in", 0), bond.get("dcut_in", 0)
            g = _basis(bond, r) * (r > inner[0] - inner[1])
            repulsion = (
                abs(bond["prehc"]) * exp(-abs(bond["lambdahc"]) * r * r) / r * _cosine(r / bond["rcut"])
            )
            if inner_kind == "distance":
                g, repulsion = g * (1 - _step(r, *inner)), repulsion * _step(r, *inner)
            core += repulsion
            neighbours.append((types[j], g, bond["radcoefficients"], vector / r))

        def density(mu, n, degree, m):
            own = [(g @ c[n - 1][degree], u) for z, g, c, u in neighbours if z == mu]
            return sum(radial * _harmonic(degree, m, u) for radial, u in own)

        embedding = self["embeddings"][types[i]]
        rho = np.zeros(embedding["ndensity"])
        for f in self["functions"][types[i]]:
            combinations = np.reshape(f["ms_combs"], (-1, f["rank"])).tolist()
            for ms, ctildes in zip(combinations, np.reshape(f["ctildes"], (-1, len(rho))), strict=True):
                if f["rank"] == 1:
                    rho += ctildes * sum(g[f["ns"][0] - 1] for z, g, _, _ in neighbours if z == f["mus"][0])
                else:
                    rho += ctildes * np.prod(list(map(density, f["mus"], f["ns"], f["ls"], ms))).real
        terms = zip(rho, np.reshape(embedding["FS_parameters"], (-1, 2)), strict=True)
        energy = sum(weight * _embed(embedding["npoti"], x, m) for x, (weight, m) in terms)
        if inner_kind == "zbl":
            return self["E0"][types[i]] + energy
        fade = _step(core, embedding["rho_core_cutoff"], embedding["drho_core_cutoff"])
        return self["E0"][types[i]] + fade * energy + core


def _bond(pair, basis, rng):
    size, n_max = (5, 3) if pair == (0, 0) else (4, 2)
    return {
        "nradmax": n_max,
        "lmax": 2,
        "nradbasemax": size,
        "radbasename": basis,
        "radparameters": [2.5 + pair[0]],
        "radcoefficients": rng.normal(size=(n_max, 3, size)).round(3).tolist(),
        "prehc": 0,
        "lambdahc": 0,
        "rcut": 4.5 - 0.5 * pair[0] - 0.75 * pair[1],
        "dcut": 1.0,
    }


def _functions(centre, densities, rng):
    products = [([mu], [n], [0]) for mu in range(2) for n in (1, 4)]
    for ls in DEGREES:
        products.append(
            (rng.integers(2, size=len(ls)).tolist(), rng.integers(1, 3, len(ls)).tolist(), list(ls))
        )
    functions = []
    for mus, ns, ls in products:
        ms = [m for m in product(*(range(-degree, degree + 1) for degree in ls)) if sum(m) == 0][:7]
        functions.append(
            {"mu0": centre, "rank": len(ls), "ndensity": densities, "num_ms_combs": len(ms)}
            | {"mus": mus, "ns": ns, "ls": ls, "ms_combs": np.ravel(ms).tolist()}
            | {"ctildes": (rng.normal(size=len(ms) * densities) / 2 ** len(ls)).round(5).tolist()}
        )
    return functions


def _cosine(x):
    return (1 + cos(pi * x)) / 2


def _step(v, v0, delta):
    if v <= v0 - delta or v >= v0:
        return float(v <= v0 - delta)
    t = 1 - 2 * (v - v0 + delta) / delta
    return 0.5 + (15 * t - 10 * t**3 + 3 * t**5) / 16


def _basis(bond, r):
    rc, lam, k = bond["rcut"], bond["radparameters"][0], np.arange(bond["nradbasemax"])
    if bond["radbasename"] == "ChebExpCos":
        x = 1 - 2 * (exp(-lam * r / rc) - exp(-lam)) / (1 - exp(-lam))
        fade = _cosine(r / rc) * _cosine(max(0, r - rc + bond["dcut"]) / bond["dcut"])
        return np.where(k, (1 - eval_chebyt(k, x)) / 2, 1) * fade
    if bond["radbasename"] != "SBessel":
        x = 1 - 2 * (1 - r / rc) ** lam if bond["radbasename"] == "ChebPow" else 1 - r / rc
        return (1 - eval_chebyt(k + 1, x)) / 2
    f = (-1.0) ** k * sqrt(2) * pi / rc**1.5 * (k + 1) * (k + 2) / np.sqrt((k + 1) ** 2 + (k + 2) ** 2)
    f *= np.sinc((k + 1) * r / rc) + np.sinc((k + 2) * r / rc)
    g, d = [f[0]], [1.0]
    for n in k[1:]:
        e = n**2 * (n + 2) ** 2 / (4 * (n + 1) ** 4 + 1)
        d.append(1 - e / d[-1])
        g.append((f[n] + sqrt(e / d[-2]) * g[-1]) / sqrt(d[-1]))
    return np.array(g)


def _harmonic(degree, m, u):
    if m < 0:
        return (-1) ** m * np.conj(_harmonic(degree, -m, u))
    norm = sqrt((2 * degree + 1) / poch(degree - m + 1, 2 * m))
    return norm * lpmv(m, degree, u[2]) * np.exp(1j * m * np.arctan2(u[1], u[0]))


def _embed(kind, rho, m):
    a, q = abs(rho), 1 / m
    if kind == "FinnisSinclair":
        g = exp(-((1e6 * a) ** 3))
        return np.sign(rho) * ((1 - g) * a**m + g * 1e6 ** (1 - m) * a)
    if m == 1:
        return rho
    return np.sign(rho) * ((a + q ** (q / (1 - q)) * exp(-a)) ** m - q ** (1 / (1 - q)) * exp(-a))


@pytest.fixture(scope="session")
def make_yace():
    return Yace


@pytest.fixture
def cluster():
    """Distances from 1.5 Å to beyond every cutoff, and one atom with no neighbour."""
    positions = [[0, 0, 0], [1.4, 0.5, 0.2], [-0.6, 1.7, 0.4], [0.3, -0.9, 1.8], [2.1, 2.2, -0.9]]
    return Atoms("NoYNoYYNoY", [*positions, [-1.9, -1.2, -1.3], [20, 0, 0]])


@pytest.fixture(scope="session")
def predict():
    """predict((potential, arrays), atoms)."""

    def run(model, atoms):
        potential, arrays = model
        return potential.predict(arrays, potential.prepare([frame_from_atoms(atoms)]))

    return run
