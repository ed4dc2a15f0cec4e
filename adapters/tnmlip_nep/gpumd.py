"""What GPUMD (4.5 to 5.6) and NEP_CPU (1.4) can run. They check few of their arrays' sizes, and overrun the rest."""

import warnings
from math import ceil, pi

import numpy as np
from ase.data import atomic_numbers

from tnmlip import InputError, TnmlipWarning
from tnmlip.arrays import Array
from tnmlip_nep.form import FLEXIBLE, Form

_MOST_ROOM = 819  # neighbours that a file may ask GPUMD for; it makes room for a quarter more
_DENSE = 0.25  # atoms in 1 Å³, which is 1.4 times diamond's density
_LARGEST_CONSTANT = 1024.0  # eV; past this, numbers in single precision are over 0.1 meV apart


def check_sizes(species: tuple[str, ...], form: Form, way_out: str, *, constants_differ: bool) -> None:
    """Refuse a form past any limit."""
    heaviest = max(atomic_numbers[symbol] for symbol in species)
    for what, size, most in (  # each with its name in their source
        ("descriptors", form.descriptor_count, 103),  # MAX_DIM
        ("angular descriptors", form.descriptor_count - form.n_max[0] - 1, 90),  # MAX_DIM_ANGULAR
        ("as its angular n_max", form.n_max[1], 16),  # MAX_NUM_N
        ("as its basis_size", max(form.basis_size), 16),  # MAX_NUM_N
        ("neurons", form.neuron, 120 - constants_differ),  # MAX_NEURON, and one holds the constants
        ("neighbours to make room for", form.neighbours[0], 1000),  # MN
        ("elements", len(species), 94),  # NUM_ELEMENTS
        ("as an atomic number in its wall", heaviest * bool(form.zbl), 94),  # ELEMENTS
        ("elements with walls of their own", len(species) * (form.zbl == FLEXIBLE), 10),  # ZBL::para
    ):
        if size > most:
            raise InputError(
                f"this NEP has {size} {what}, but GPUMD and NEP_CPU can run it with at most {most}; {way_out}"
            )
    if form.by_radii:
        raise InputError(
            f"this NEP's cutoffs follow the covalent radii, which GPUMD no longer reads; {way_out}"
        )


def neighbour_room(form: Form) -> tuple[int, ...]:
    """The numbers of radial and angular neighbours to ask for. GPUMD does not check that they are enough."""
    return tuple(
        min(known or ceil(_DENSE * 4 / 3 * pi * max(form.cutoff[kind::2]) ** 3), _MOST_ROOM)
        for kind, known in enumerate(form.neighbours)
    )


def small_constants(species: tuple[str, ...], constants: Array) -> Array:
    """Without the whole eV of all-electron energies, which GPUMD would add to each atom in single precision."""
    if np.abs(constants).max() < _LARGEST_CONSTANT:
        return constants
    whole = np.round(constants)
    listed = ", ".join(f"{symbol} {each:.0f}" for symbol, each in zip(species, whole, strict=True))
    warnings.warn(
        "the file leaves out these energies of each atom, since GPUMD's single precision would round away meV "
        f"beside them: {listed} eV. Forces are unchanged; add them back to total energies and chemical potentials",
        TnmlipWarning,
        stacklevel=2,
    )
    return constants - whole
