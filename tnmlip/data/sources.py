"""Which reader each file gets, and which files of a folder are data."""

import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from itertools import groupby
from pathlib import Path, PurePath

from tnmlip.data.bundles import Files, folder_files, in_order, neighbourhoods, tar_files
from tnmlip.data.formats.aims import parse_aims
from tnmlip.data.formats.aselmdb import read_aselmdb
from tnmlip.data.formats.castep import parse_castep, read_castep_trajectory
from tnmlip.data.formats.cfg import read_cfg
from tnmlip.data.formats.cfg_legacy import read_binary_cfg
from tnmlip.data.formats.cfg_types import name_types
from tnmlip.data.formats.cif import read_cif
from tnmlip.data.formats.context import Context, Member, NoFramesError
from tnmlip.data.formats.cp2k import read_cp2k_log, read_cp2k_xyz
from tnmlip.data.formats.deepmd import read_deepmd
from tnmlip.data.formats.detect import HEAD_SIZE, NOT_READ, detect, format_by_name, plain_name
from tnmlip.data.formats.dump import read_dump
from tnmlip.data.formats.espresso import parse_espresso
from tnmlip.data.formats.extxyz import read_extxyz
from tnmlip.data.formats.fitsnap import read_fitsnap
from tnmlip.data.formats.gaussian import parse_gaussian
from tnmlip.data.formats.maml import read_maml, read_mptrj
from tnmlip.data.formats.ml_ab import read_ml_ab
from tnmlip.data.formats.mlip4 import read_mlip4
from tnmlip.data.formats.orca import parse_orca
from tnmlip.data.formats.outcar import parse_outcar
from tnmlip.data.formats.poscar import read_poscar
from tnmlip.data.formats.steps import read_output
from tnmlip.data.formats.through_ase import guess_format, read_n2p2, read_through_ase
from tnmlip.data.formats.vasprun import read_vasprun
from tnmlip.data.frame import Frame
from tnmlip.data.magnitudes import bond_ratio
from tnmlip.errors import InputError
from tnmlip.files import read_bytes

logger = logging.getLogger(__name__)

_MODELS = ("b-basis", "pace", "mtp")
_BY_PRODUCTS = ("espresso-xml", "espresso-tool", "gaussian-fchk", "LAMMPS")
"""They lie beside what is read, so a folder skips them without a warning."""
_TRAINING_SETS = (
    "cfg",
    "binary-cfg",
    "extxyz",
    "maml",
    "mptrj",
    "aselmdb",
    "json",
    "traj",
    "db",
    "tar",
    "vasp-xml",
    "vasp-out",
    "deepmd",
)
"""In a folder, a fault in one of these ends the reading. Any other file is skipped, with its cause."""
_RUNS = (
    *("vasp-xml", "vasp-out", "espresso-out", "cp2k", "cp2k-xyz", "aims-output"),
    *("castep", "castep-trajectory", "gaussian-out", "orca-output"),
)
"""The output of DFT programs."""
_HEAP = 0.35
"""Below this bond ratio, the numbers of a plain XYZ file are forces or velocities."""


def _cfg(frames: Iterable[Frame], member: Member, context: Context) -> list[Frame]:
    named = name_types(list(frames), member.name, context.species, context.cfg_types)
    return [context.labeller.adopt(frame) for frame in named]


_READERS: dict[str, Callable[[Member, Context], Iterable[Frame]]] = {
    "cfg": lambda member, context: _cfg(
        read_cfg(member.text, member.name, context.cfg_stress), member, context
    ),
    "binary-cfg": lambda member, context: _cfg(read_binary_cfg(member.data, member.name), member, context),
    "extxyz": lambda member, context: read_extxyz(member.text, member.name, context.labeller),
    "maml": lambda member, context: read_maml(member.text, member.name, context.labeller),
    "mptrj": lambda member, context: read_mptrj(member.text, member.name, context.labeller),
    "aselmdb": read_aselmdb,
    "mlip4": read_mlip4,
    "fitsnap": read_fitsnap,
    "runnerdata": read_n2p2,
    "lammps-dump-text": read_dump,
    "cif": read_cif,
    "vasp": read_poscar,
    "vasp-xdatcar": partial(read_poscar, is_run=True),
    "vasp-out": partial(read_output, parse_outcar),
    "vasp-xml": read_vasprun,
    "espresso-out": partial(read_output, parse_espresso),
    "aims-output": partial(read_output, parse_aims),
    "castep": partial(read_output, parse_castep),
    "castep-trajectory": read_castep_trajectory,
    "gaussian-out": partial(read_output, parse_gaussian),
    "orca-output": partial(read_output, parse_orca),
    "ml-ab": read_ml_ab,
    "cp2k": read_cp2k_log,
    "cp2k-xyz": read_cp2k_xyz,
    "deepmd": read_deepmd,
}


def read_path(name: str, context: Context) -> list[Frame]:
    """The frames of a file, an archive or a folder."""
    if scheme := re.match(r"(\w{2,}):/{2}", name):  # the rest may hold a password
        raise InputError(f"{scheme[0]}...: addresses are not read; save the data to a file")
    if not name:
        raise InputError("the name of a data file is empty")
    path = Path(os.path.expanduser(name))  # noqa: PTH111, since pathlib raises on an unknown user
    if os.path.isdir(path):  # noqa: PTH112, since pathlib raises where access is denied
        return _read_bundle(name, folder_files(path), context, archives=True)
    beside = cache(lambda: neighbourhoods(folder_files(path.parent, depth=1))(PurePath()))
    member = Member(name, read_bytes(name), beside, is_named=True)
    return _read_file(member, _format(name, member.data), context, archives=True)


def _format(name: str, head: bytes) -> str | None:
    return detect(head) or format_by_name(name) or (guess_format(name, head[:HEAD_SIZE]) if head else None)


def _read_file(member: Member, kind: str | None, context: Context, *, archives: bool) -> list[Frame]:
    name, earlier = member.name, len(context.unconverged)
    if re.fullmatch(rb"[\s\xef\xbb\xbf\xff\xfe]*", member.data):  # nothing but space and byte-order marks
        raise InputError(f"{name}: the file is empty")
    if kind in NOT_READ:
        raise InputError(f"{name}: {NOT_READ[kind]}")
    if kind == "mtp" or re.search(r"(?i)\.(tnmlip|yace|almtp)$", plain_name(name) * (kind is None)):
        raise InputError(f"{name}: this is a model, where structures are expected; the model comes first")
    if kind is None:
        raise InputError(
            f"{name}: not a known format of structures; give extxyz, .cfg, JSON, a POSCAR, a CIF or a DFT code's output"
        )
    if kind == "tar":
        if not archives:
            raise InputError(f"{name}: an archive within an archive is not read; extract it first")
        return _read_bundle(name, tar_files(member.data, name), context, archives=False)
    frames = list(_READERS.get(kind, partial(read_through_ase, kind=kind))(member, context))
    if frames:
        logger.info("%s: %d frame%s", name, len(frames), "s" * (len(frames) > 1))
    elif len(context.unconverged) == earlier and (member.is_named or not kind.startswith("cp2k")):
        raise InputError(f"{name}: the file holds no structures")
    return frames


def _read_bundle(name: str, files: Files, context: Context, *, archives: bool) -> list[Frame]:
    """Bare structures in other programs' formats are left out beside labelled ones: they are a run's input."""
    found: list[tuple[PurePath, list[Frame], bool]] = []
    refusals: list[InputError] = []
    earlier, beside = len(context.unconverged), neighbourhoods(files)
    looks = {path: _look(str(PurePath(name, path)), files[path](HEAD_SIZE)) for path in in_order(files)}
    runs = {path.parent for path, (kind, *_) in looks.items() if kind in _RUNS}
    for path, (kind, is_shown, is_plain) in looks.items():
        place = str(PurePath(name, path))
        if kind is None:
            if not any(folder / "type.raw" in files for folder in path.parents[:2]):  # DeePMD's parts
                logger.info("%s: skipped, since it is no data file", place)
            continue
        is_promised = is_shown or kind.startswith("vasp") or bool(format_by_name(place))
        is_wanted = kind in _TRAINING_SETS and is_promised and not (is_plain and path.parent in runs)
        try:
            member = Member(place, files[path](None), partial(beside, path.parent), is_named=False)
            frames = _read_file(member, kind, context, archives=archives)
            _refuse_forces_as_positions(kind, frames)
        except InputError as error:
            if is_wanted and not isinstance(error, NoFramesError):
                raise
            if is_shown or is_wanted:
                refusals.append(error)
                found.append((path, [], is_wanted))
            else:
                logger.info("skipped %s", error)
        else:
            found.append((path, frames, is_wanted))
    chosen = list(_without_inputs(found))
    if not chosen and len(context.unconverged) == earlier:
        raise (
            refusals[0]
            if refusals
            else InputError(f"{name}: holds no structures in any format that is known")
        )
    for refusal in refusals:
        place, _, cause = str(refusal).partition(": ")
        context.labeller.warn(place, f"skipped: {cause}")
    _warn_of_repeated_steps(name, [path for path, frames, _ in found if frames], context)
    return chosen


def _look(name: str, head: bytes) -> tuple[str | None, bool, bool]:
    """A file's format, whether its content shows that, and whether it is XYZ without keys, as a run's input is."""
    kind = _folder_format(name, head, shown := detect(head))
    return kind, shown is not None, kind == "extxyz" and b"=" not in head


def _folder_format(name: str, head: bytes, kind: str | None) -> str | None:
    """By content, or by a name that promises data, so that a damaged file is reported rather than skipped."""
    named = format_by_name(name)
    if kind in ("pickle", "hdf5", "lammps-data", "cp2k-cell", *_BY_PRODUCTS, *_MODELS) and named in (
        None,
        "maml",
        "db",
    ):
        return None
    if kind is None and named in (
        "maml",
        "db",
    ):  # these may hold anything, but an empty one is a job that failed
        return None if head else named
    return (
        kind or {"OUTCAR": "vasp-out", "vasprun.xml": "vasp-xml"}.get(plain_name(name)) or _format(name, head)
    )


def _refuse_forces_as_positions(kind: str, frames: list[Frame]) -> None:
    is_plain = kind == "extxyz" and not frames[0].labelled and not frames[0].cell.any()
    if is_plain and len(frames[0]) > 1 and (ratio := bond_ratio(frames[0])) is not None and ratio < _HEAP:
        raise NoFramesError(f"{frames[0].origin}: its atoms lie in a heap, so these are forces or velocities")


def _without_inputs(found: list[tuple[PurePath, list[Frame], bool]]) -> Iterator[Frame]:
    """A file that gave no frames is the output of a run that failed."""
    runs = {path.parent for path, frames, _ in found if not frames or any(frame.labelled for frame in frames)}
    for path, frames, is_wanted in found:
        if is_wanted or path.parent not in runs or any(frame.labelled for frame in frames):
            yield from frames
        elif frames:
            logger.info("%s: left out, since it has no labels and lies beside a run's output", path)


def _warn_of_repeated_steps(name: str, paths: list[PurePath], context: Context) -> None:
    for folder, group in groupby(sorted(paths, key=lambda path: path.parent), lambda path: path.parent):
        names = {plain_name(path.name).lower() for path in group}
        if names & {"ml_ab", "ml_abn"} and names & {"outcar", "vasprun.xml"}:
            context.labeller.warn(
                str(PurePath(name, folder)),
                "ML_AB may repeat the steps of the run beside it; name only one of them",
            )
