"""Made-up alloys with cheap labels, for the demo and for tests."""

from collections.abc import Sequence

import numpy as np
from ase.build import bulk

from tnmlip.data.dataset import Dataset
from tnmlip.data.reading import read


def emt_alloys(count: int, species: Sequence[str], seed: int = 0) -> Dataset:
    """Strained and rattled fcc cells of 12 atoms and random composition, labelled by ASE's EMT, not by DFT.

    Args:
        species: Among Al, Ni, Cu, Pd, Ag, Pt and Au.
    """
    from ase.calculators.emt import EMT

    rng, structures = np.random.default_rng(seed), []
    spacings = {symbol: bulk(symbol, cubic=True).cell[0, 0] for symbol in species}
    for _ in range(count):
        symbols = rng.choice(species, size=12, p=rng.dirichlet(np.ones(len(species))))
        spacing = np.mean([spacings[symbol] for symbol in symbols])
        atoms = bulk("Cu", a=spacing * rng.uniform(0.97, 1.04)).repeat((2, 2, 3))
        atoms.symbols = symbols
        atoms.set_cell(atoms.cell @ (np.eye(3) + rng.normal(scale=0.015, size=(3, 3))), scale_atoms=True)
        atoms.positions += rng.normal(scale=rng.uniform(0.03, 0.12), size=(len(atoms), 3))
        atoms.calc = EMT()
        atoms.get_stress()
        structures.append(atoms)
    return read(structures, species)
