"""`read`: from files, folders and structures to a checked dataset."""

import logging
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
from ase import Atoms

from tnmlip.data.atoms import labelled_frame
from tnmlip.data.bundles import Member, folder_members, tar_members
from tnmlip.data.checks import check_frame
from tnmlip.data.dataset import Dataset
from tnmlip.data.formats.cfg import read_cfg
from tnmlip.data.formats.cfg_legacy import read_binary_cfg
from tnmlip.data.formats.cfg_types import name_types
from tnmlip.data.formats.detect import detect, format_by_name, plain_name
from tnmlip.data.formats.extxyz import read_extxyz
from tnmlip.data.formats.maml import read_maml
from tnmlip.data.formats.through_ase import read_through_ase
from tnmlip.data.frame import Frame
from tnmlip.data.labels import Labeller
from tnmlip.data.species import parse_species
from tnmlip.errors import InputError
from tnmlip.files import decode, read_bytes

logger = logging.getLogger(__name__)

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
) -> Dataset:
    """Read structures with the labels that they have. Formats and packing are known by content.

    Args:
        source: A file, a folder, ASE's `Atoms`, a frame, a dataset, or any iterable of these.
        species: Symbols, as a sequence or as "Mo,Nb". They name the types of `.cfg` files and set the order
            of `Dataset.species`. Any other element is refused.
        energy_key: Where the energy is, if not under a usual name. "none" leaves the label out.
        force_key: Likewise for the forces.
        stress_key: Likewise for the stress, in eV/Å³ and positive under tension.
        virial_key: Likewise for the virial, −volume × stress.
        cfg_stress: The sign of a `.cfg` file's `Stress:`, on which files disagree: "plus" if it is positive
            under compression, like `PlusStress:`.
        cfg_types: What a `.cfg` file's types are, where both readings fit.

    Raises:
        InputError: Something is missing, damaged or ambiguous. The message names the place.
    """
    if cfg_stress not in (None, "plus", "minus", "ignore"):
        raise InputError(f"--cfg-stress is {cfg_stress!r}; give plus, minus or ignore")
    if cfg_types not in (None, "index", "atomic-number"):
        raise InputError(f"--cfg-types is {cfg_types!r}; give index or atomic-number")
    if species is None and isinstance(source, Dataset):
        species = source.species or None
    labeller = Labeller(energy=energy_key, force=force_key, stress=stress_key, virial=virial_key)
    reader = _Reader(None if species is None else parse_species(species), labeller, cfg_stress, cfg_types)
    frames = []
    with np.errstate(all="ignore"):  # an absurd number may overflow before the check names its frame
        for frame in reader.frames(source):
            frames.append(labeller.drop_ignored(frame))
            check_frame(frames[-1])
    if not frames:
        raise InputError("no structures were given")
    dataset = Dataset(frames, reader.species)
    labeller.finish()
    return dataset


@dataclass
class _Reader:
    species: tuple[str, ...] | None
    labeller: Labeller
    cfg_stress: str | None
    cfg_types: str | None
    structures: int = 0

    def frames(self, source: Source) -> Iterator[Frame]:
        if isinstance(source, Frame):
            yield source
        elif isinstance(source, Atoms):
            self.structures += 1
            yield labelled_frame(source, f"structure {self.structures}", self.labeller)
        elif isinstance(source, str | os.PathLike):
            yield from self._path(os.fspath(source))
        elif isinstance(source, Iterable) and not isinstance(source, bytes) and not hasattr(source, "read"):
            for item in source:
                yield from self.frames(item)
        else:
            raise InputError(
                f"cannot read {type(source).__name__}; give paths, ASE Atoms, frames or datasets"
            )

    def _path(self, name: str) -> list[Frame]:
        if scheme := re.match(r"(\w{2,}):/{2}", name):  # the rest may hold a password
            raise InputError(f"{scheme[0]}...: addresses are not read; save the data to a file")
        if not name:
            raise InputError("the name of a data file is empty")
        path = Path(os.path.expanduser(name))  # noqa: PTH111, since pathlib raises on an unknown user
        if os.path.isdir(path):  # noqa: PTH112, since pathlib raises where access is denied
            return self._bundle(name, folder_members(path), archives=True)
        return self._file(Member(name, read_bytes(name)), archives=True)

    def _bundle(self, name: str, members: Iterable[Member], *, archives: bool) -> list[Frame]:
        frames = [frame for member in members for frame in self._file(member, archives=archives)]
        if not frames:
            raise InputError(f"{name}: holds no .cfg, extxyz, JSON, vasprun.xml, OUTCAR, .traj or .db file")
        return frames

    def _file(self, member: Member, *, archives: bool) -> list[Frame]:
        name, data = member
        if re.fullmatch(rb"[\s\xef\xbb\xbf\xff\xfe]*", data):  # nothing but space and byte-order marks
            raise InputError(f"{name}: the file is empty")
        kind = detect(data) or format_by_name(name)
        if kind == "pickle":
            raise InputError(f"{name}: pickles are not read, since they can run code; convert it to extxyz")
        if kind == "tar":
            if not archives:
                raise InputError(f"{name}: an archive within an archive is not read; extract it first")
            return self._bundle(name, tar_members(data, name), archives=False)
        if kind == "cfg":
            frames = list(read_cfg(decode(data, name), name, self.cfg_stress))
            frames = name_types(frames, name, self.species, self.cfg_types)
        elif kind == "binary-cfg":
            frames = name_types(list(read_binary_cfg(data, name)), name, self.species, self.cfg_types)
        elif kind == "extxyz":
            frames = list(read_extxyz(decode(data, name), name, self.labeller))
        elif kind == "maml":
            frames = list(read_maml(decode(data, name), name, self.labeller))
        else:
            frames = read_through_ase(data, name, plain_name(name), kind, self.labeller)
        if not frames:
            raise InputError(f"{name}: the file holds no structures")
        logger.info("%s: %d frames", name, len(frames))
        return frames
