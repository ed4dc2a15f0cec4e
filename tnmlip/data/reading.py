"""`read`: from files, folders and structures to a checked dataset."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import count
from typing import Literal, TypeAlias

import numpy as np
from ase import Atoms

from tnmlip.data.atoms import frame_from_atoms, labelled_frame
from tnmlip.data.checks import check_frame
from tnmlip.data.dataset import Dataset
from tnmlip.data.formats.context import Context, NoFramesError
from tnmlip.data.frame import Frame
from tnmlip.data.labels import Labeller
from tnmlip.data.physics import breaches
from tnmlip.data.shears import with_shears_in_order
from tnmlip.data.sources import read_path
from tnmlip.data.species import parse_species
from tnmlip.data.units import units_named
from tnmlip.data.weights import TypeWeights, parse_type_weights, unused_types, with_type_weights
from tnmlip.errors import InputError, TnmlipWarning

_MOST_NAMES = 10

Source: TypeAlias = str | os.PathLike[str] | Atoms | Frame | Iterable["Source"]
"""What `read` takes."""


def read(
    source: Source,
    species: str | Iterable[str] | None = None,
    *,
    energy_key: str | None = None,
    force_key: str | None = None,
    stress_key: str | None = None,
    virial_key: str | None = None,
    cfg_stress: Literal["plus", "minus", "ignore"] | None = None,
    cfg_types: Literal["index", "atomic-number"] | None = None,
    energy_unit: str | None = None,
    length_unit: str | None = None,
    stress_unit: str | None = None,
    shear_order: str | Iterable[str] | None = None,
    keep_unconverged: bool = False,
    sigma_weights: bool = False,
    config_type_weights: TypeWeights | None = None,
    random_alloy: bool = False,
) -> Dataset:
    """Read structures with the labels that they have. Formats and packing are known by content.

    Args:
        source: A file, a folder, ASE's `Atoms`, a frame, a dataset, or any iterable of these.
        species: Symbols, as a sequence or as "Mo,Nb". They name numbered types, as in `.cfg` files, and set
            the order of `Dataset.species`. Any other element is refused.
        energy_key: Where the energy is, if not under a usual name. "none" leaves the label out.
        force_key: Likewise for the forces.
        stress_key: Likewise for the stress, in eV/Å³ and positive under tension.
        virial_key: Likewise for the virial, −volume × stress.
        cfg_stress: The sign of a `.cfg` file's `Stress:`, on which files disagree: "plus" if it is positive
            under compression, like `PlusStress:`.
        cfg_types: What a `.cfg` file's types are, where both readings fit.
        energy_unit: For sources that declare none: "eV", "meV", "hartree", "Ry", "kcal/mol" or "kJ/mol".
        length_unit: Likewise: "angstrom", "bohr", "nm" or "pm". Forces follow from these two.
        stress_unit: Likewise, such as "GPa" or "eV/A^3". A minus sign, as in "-kbar", says that the source's
            stresses are positive under compression.
        shear_order: For a file that mixes up the shear stresses: what those read as xy, yz and xz really are, as in
            "old.json=xy,xz,yz", or a list of such. The name may be left out if no other file has stresses.
        keep_unconverged: Keep the steps of a DFT run whose self-consistent field (SCF) did not converge.
        sigma_weights: Weigh frames by 1/σ², from GAP's `energy_sigma`, `force_sigma` and `virial_sigma`.
        config_type_weights: Factors by `config_type`, as {"bulk": 2} or "bulk=2". Three numbers, as in
            "liquid=0.1:1:0", are for energy, forces and stress. "default" stands for all other frames.
        random_alloy: Make a small random alloy of a CIF whose sites are partly occupied, rather than refuse it.

    Raises:
        InputError: Something is missing, damaged or ambiguous. The message names the place.
    """
    if cfg_stress not in (None, "plus", "minus", "ignore"):
        raise InputError(f"--cfg-stress is {cfg_stress!r}; give plus, minus or ignore")
    if cfg_types not in (None, "index", "atomic-number"):
        raise InputError(f"--cfg-types is {cfg_types!r}; give index or atomic-number")
    if species is None and isinstance(source, Dataset):
        species = source.species or None
    units = units_named(energy=energy_unit, length=length_unit, stress=stress_unit)
    weights = {} if config_type_weights is None else parse_type_weights(config_type_weights)
    labeller = Labeller(
        units, sigma_weights, energy=energy_key, force=force_key, stress=stress_key, virial=virial_key
    )
    names = None if species is None else parse_species(species)
    context = Context(labeller, names, cfg_stress, cfg_types, keep_unconverged, random_alloy)
    frames, fresh, empty = [], [], list[NoFramesError]()
    with np.errstate(all="ignore"):  # an absurd number may overflow before the check names its frame
        for frame, is_new in _frames(source, context, count(1), empty):
            frame = labeller.drop_ignored(frame)
            frames.append(with_type_weights(frame, weights) if weights else frame)
            check_frame(frames[-1])
            fresh += frames[-1:] * is_new
        for place, message in breaches(fresh):
            labeller.warn(place, message)
    if not frames:
        raise InputError(
            _unconverged(context)
            if context.unconverged
            else empty[0]
            if empty
            else "no structures were given"
        )
    dataset = Dataset(with_shears_in_order(frames, shear_order) if shear_order else frames, names)
    for error in empty:
        place, _, cause = str(error).partition(": ")
        labeller.warn(place, f"skipped: {cause}")
    for name in unused_types(frames, weights):
        labeller.warn("--config-type-weights", f"no frame has config_type={name}")
    if context.unconverged:
        warnings.warn(_unconverged(context), TnmlipWarning, stacklevel=2)
    labeller.finish()
    return dataset


def read_structures(source: Source, species: str | Iterable[str] | None = None) -> list[Atoms]:
    """Structures to start from, with all that a calculator reads from them, and without labels or constraints.

    The atoms keep their order, initial magnetic moments and initial charges, and `info` keeps values such as `charge`
    and `spin`. A CIF whose sites are partly occupied gives a small random alloy of its composition, always the same.

    Args:
        source: Anything that `read` takes.
        species: As for `read`.
    """
    if isinstance(source, Atoms):
        read(frame_from_atoms(source), species)
        structures = [source.copy()]
        del structures[0].constraints
    elif isinstance(source, list | tuple) and source:
        structures = [atoms for item in source for atoms in read_structures(item, species)]
    else:
        structures = read(source, species, random_alloy=True).unlabelled().to_atoms()
        for atoms in structures:
            atoms.info = {key: _typed(value) for key, value in atoms.info.items()}
    return structures


def _typed(tag: str | float) -> str | float:
    """A tag as the number that it spells, if it does."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(str(tag))
    return tag


def _frames(
    source: Source, context: Context, numbers: Iterator[int], empty: list[NoFramesError]
) -> Iterator[tuple[Frame, bool]]:
    """Each with whether it is new, rather than a frame that was read before."""
    if isinstance(source, Frame):
        yield context.labeller.adopt(source, is_new=False), False
    elif isinstance(source, Atoms):
        yield labelled_frame(source, f"structure {next(numbers)}", context.labeller), True
    elif isinstance(source, str | os.PathLike):
        try:
            yield from ((frame, True) for frame in read_path(os.fspath(source), context))
        except NoFramesError as error:
            empty.append(error)
    elif isinstance(source, Iterable) and not isinstance(source, bytes) and not hasattr(source, "read"):
        for item in source:
            yield from _frames(item, context, numbers, empty)
    else:
        raise InputError(f"cannot read {type(source).__name__}; give paths, ASE Atoms, frames or datasets")


def _unconverged(context: Context) -> str:
    places = context.unconverged
    more = [f"and {len(places) - _MOST_NAMES} more"] * (len(places) > _MOST_NAMES)
    fate = "kept" if context.keep_unconverged else "left out (--keep-unconverged keeps such steps)"
    steps = "1 step is" if len(places) == 1 else f"{len(places)} steps are"
    return f"{steps} unconverged in the SCF, and {fate}: {'; '.join(places[:_MOST_NAMES] + more)}"
