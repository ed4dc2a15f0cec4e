"""DeePMD's folders, through dpdata."""

import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tnmlip.data.formats.context import Context, Loader, Member, atomic_numbers
from tnmlip.data.formats.text import refuse_cut
from tnmlip.data.frame import Frame
from tnmlip.errors import InputError
from tnmlip.files import decode

_ARRAYS = "box|coord|energy|force|virial|real_atom_types"
_LABELS = {"energies": "energy", "forces": "forces", "virials": "virial"}


def read_deepmd(member: Member, context: Context) -> Iterator[Frame]:
    """The system that a `type.raw` belongs to. Each `set.*` is read by itself, since their labels may differ."""
    files, name = member.beside(), str(Path(member.name).parent)
    sets: dict[str, dict[str, Loader]] = defaultdict(dict)
    for path, load in files.items():
        if match := re.fullmatch(rf"(set\.[^/]+)/((?:{_ARRAYS})\.npy)", path):
            sets[f"{name}/{match[1]}"][f"set.0/{match[2]}"] = load
    layout = "deepmd/npy" if sets else "deepmd/raw"
    if not sets:
        sets[name] = {path: load for path, load in files.items() if re.fullmatch(rf"({_ARRAYS})\.raw", path)}
    symbols = decode(files["type_map.raw"](None), name).split() if "type_map.raw" in files else None
    shared = {"type.raw": lambda _: member.text.encode()} | {
        path: files[path] for path in ("nopbc",) if path in files
    }
    for place, arrays in sets.items():
        data = _through_dpdata(shared | arrays, layout, place)
        count, periodic = len(data["coords"]), "nopbc" not in files
        for key in (*_LABELS, "cells", "real_atom_types"):
            if key in data and len(data[key]) != count:
                raise InputError(f"{place}: there are {count} structures, but {len(data[key])} {key}")
        for index in range(count):
            origin = f"{place}, frame {index + 1}"
            types = np.array(
                data["real_atom_types"][index] if "real_atom_types" in data else data["atom_types"], int
            )
            if len(types) != len(data["coords"][index]):
                raise InputError(
                    f"{origin}: type.raw has {len(types)} atoms, but coord has {len(data['coords'][index])}"
                )
            real = types >= 0  # sets of mixed sizes are padded
            if symbols is None:
                numbers = context.named(types[real], 0, origin)
            elif types.max() < len(symbols):
                numbers = atomic_numbers([symbols[each] for each in types[real]], f"{name}/type_map.raw")
            else:
                raise InputError(
                    f"{origin}: atom type {types.max()}, but type_map.raw names {len(symbols)} elements"
                )
            positions, cell = (
                np.array(each, float) for each in (data["coords"][index][real], data["cells"][index])
            )
            frame = Frame(
                numbers,
                positions,
                cell,
                (periodic,) * 3,
                origin=origin,
                type_names=None if symbols else context.species,
            )
            entries = [
                (label, data[key][index][real] if key == "forces" else data[key][index])
                for key, label in _LABELS.items()
                if key in data
            ]
            yield context.labeller.label(frame, entries)


def _through_dpdata(files: Mapping[str, Loader], layout: str, place: str) -> dict[str, Any]:
    try:
        from dpdata.format import Format
    except ImportError:
        raise InputError(
            f"{place}: DeePMD's format needs dpdata; install tnmlip with its extra: pip install '.[dpdata]'"
        ) from None
    with tempfile.TemporaryDirectory(prefix="tnmlip-") as folder:
        Path(folder, "set.0").mkdir()
        for path, load in files.items():
            content = load(None)
            if path.endswith(".raw"):
                content = (text := decode(content, place)).encode()
                if path != "type.raw":
                    refuse_cut(text, f"{place}/{path}")
            Path(folder, path).write_bytes(content)
        try:
            if not all(0 <= int(word) < 1000 for word in Path(folder, "type.raw").read_text("utf-8").split()):
                raise ValueError("type.raw must hold small whole numbers")
            return Format.get_formats()[layout]().from_labeled_system(folder)
        except Exception as error:  # it fails in every way there is
            cause = str(error).replace(folder, "").replace("/set.0/", "")
            raise InputError(
                f"{place}: dpdata cannot read it ({type(error).__name__}: {cause}); it needs type.raw, coord and box"
            ) from error
