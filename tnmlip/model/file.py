"""The `.tnmlip` format. docs/formats.md describes it."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from tnmlip import __version__
from tnmlip.adapter import EnginePotential, Potential, Settings, find_adapter
from tnmlip.arrays import Arrays, Indices, Shape
from tnmlip.data import parse_species
from tnmlip.errors import InputError
from tnmlip.lowrank import Parametrization, Point, Sparse, Sum
from tnmlip.lowrank.methods import make
from tnmlip.lowrank.sparse import INDEX_BYTES
from tnmlip.model import archive
from tnmlip.model.committee import Committee, Scale
from tnmlip.model.factors import Factors
from tnmlip.terms import beside, local_part, restored

FORMAT = "tnmlip"
VERSION = 5
"""The newest that can be read. A model is written in the lowest that can hold it."""
_MOST_MEMBERS = 64
_FIRST_METHODS = ("dense", "mf", "mfra", "r-mf", "tf", "r-tf", "tucker")


def encode(
    potential: Potential,
    factors: Factors,
    record: Mapping[str, Any],
    others: Arrays | None = None,
    committee: Committee | None = None,
) -> bytes:
    """The content of a model's file. A checkpoint adds `others`."""
    settings, blocks, (local, terms) = potential.settings(), [], local_part(potential)
    arrays = {f"tables/{name}": table for name, table in settings.tables.items()}
    for number, (name, point) in enumerate(factors.points.items()):
        blocks.append(
            {"name": name, "shape": point.shape, **_format_fields(factors.formats[name], point.shape)}
        )
        if point.pattern is not None:
            arrays[f"patterns/{number}"] = _packed(point.pattern, prod(point.shape))
        arrays |= {f"factors/{number}-{k}": factor for k, factor in enumerate(point.factors)}
    is_new = any(block["method"] not in _FIRST_METHODS for block in blocks)
    manifest: dict[str, Any] = {
        "format": FORMAT,
        "version": 3 if is_new else 1 if potential.core is None else 2,
        "written_by": __version__,
        "adapter": potential.name,
        "species": potential.species,
        "settings": dict(settings.values),
        "blocks": blocks,
        "record": dict(record),
    }
    if potential.core is not None:
        manifest["core"] = {"kind": "zbl", "distances": potential.core.tolist()}
        if isinstance(local, EnginePotential) and local.floors is not None:
            manifest["core"]["floors"] = local.floors.tolist()
            manifest["version"] = 4 if local.floors.ndim == 2 else manifest["version"]
    if terms or committee:
        manifest["version"] = 5
    if committee is not None:
        manifest["bars"] = {"force": committee.force, "energy": committee.energy, "usual": committee.usual}
        numbers = {name: number for number, name in enumerate(factors.points)}
        arrays |= {f"committee/{numbers[name]}": each for name, each in committee.changes.items()}
    return archive.pack(manifest, {**arrays, **(others or {})}, compress=others is None)


def decode(content: bytes, place: str) -> tuple[Potential, Factors, dict[str, Any], Committee | None]:
    """The inverse of `encode`."""
    manifest, arrays = archive.unpack(content, place)
    version = manifest.get("version")
    if manifest.get("format") != FORMAT or not isinstance(version, int) or version < 1:
        raise InputError(f"{place}: its manifest is not that of a tnmlip model")
    if version > VERSION:
        raise InputError(
            f"{place}: it has the newer format version {version}, and tnmlip {__version__} reads up to "
            f"{VERSION}; upgrade tnmlip"
        )
    field = "adapter"
    try:
        adapter = find_adapter(manifest[field])
        species = parse_species(manifest[field := "species"])
        tables = {
            name.removeprefix("tables/"): table
            for name, table in arrays.items()
            if name.startswith("tables/")
        }
        potential = restored(adapter, species, Settings(manifest[field := "settings"], tables))
        if (manifest[field := "core"] if version == 2 else manifest.get(field := "core")) is not None:
            local, terms = local_part(potential)
            potential = beside(_with_core(local, manifest[field]), terms.values())
        factors = _factors(potential, manifest[field := "blocks"], arrays)
        has_bars = version >= 5 and ("bars" in manifest or "terms" not in manifest["settings"])
        committee = _committee(factors, manifest[field := "bars"], arrays) if has_bars else None
        return potential, factors, dict(manifest[field := "record"]), committee
    except InputError as error:
        raise InputError(f"{place}, field {field}: {error}") from error
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{place}, field {field}: it is missing or damaged ({error!r})") from error


def _committee(factors: Factors, fields: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Committee:
    changes = {
        name: arrays[key].astype(float)
        for number, name in enumerate(factors.points)
        if (key := f"committee/{number}") in arrays
    }
    count = max(map(len, changes.values()), default=0)
    if not 0 < count <= _MOST_MEMBERS or not all(
        each.shape == (count, sum(factor.size for factor in factors.points[name].factors))
        and np.isfinite(each).all()
        for name, each in changes.items()
    ):
        raise InputError(
            f"its committee needs up to {_MOST_MEMBERS} finite changes for each stored parameter"
        )
    force, usual = Scale(*map(float, fields["force"])), float(fields["usual"])
    energy = None if fields["energy"] is None else Scale(*map(float, fields["energy"]))
    if not all(0 <= each < np.inf for each in (*force, *(energy or ()), usual)):
        raise InputError("its scales must be finite, and not negative")
    return Committee(changes, force, energy, usual)


def _with_core(potential: Potential, core: Mapping[str, Any]) -> Potential:
    distances, count = np.array(core["distances"], dtype=float), len(potential.species)
    if core["kind"] != "zbl" or not potential.provides("with_core"):
        raise InputError(f"the potential {potential.name} has no core of the kind {core['kind']!r}")
    if distances.shape != (count, count) or not ((distances > 0) & (distances <= potential.cutoff)).all():
        raise InputError(f"it needs {count} by {count} positive distances within the cutoff")
    if "floors" not in core:
        return potential.with_core(distances)
    floors = np.array(core["floors"], dtype=float)
    is_sound = floors.shape in ((count,), (count, 2)) and np.isfinite(floors).all()
    if not (isinstance(potential, EnginePotential) and is_sound):
        raise InputError(f"its floors must be {count} finite energies, or as many pairs of them")
    return potential.with_core(distances, floors)


def _factors(potential: Potential, blocks: list[dict[str, Any]], arrays: Mapping[str, np.ndarray]) -> Factors:
    found = [(block["name"], tuple(block["shape"])) for block in blocks]
    expected = [(name, block.shape) for name, block in potential.blocks.items()]
    if found != expected:
        raise InputError(f"the blocks are {found}, but the settings need {expected}")
    formats, points = {}, {}
    for number, (block, (name, shape)) in enumerate(zip(blocks, expected, strict=True)):
        formats[name] = _format(block)
        shapes = formats[name].factor_shapes(shape)
        factors = tuple(arrays[f"factors/{number}-{k}"] for k in range(len(shapes)))
        if tuple(factor.shape for factor in factors) != shapes:
            raise InputError(f"the factors of {name!r} do not have the shapes {shapes}")
        if not all(np.isfinite(factor).all() for factor in factors):
            raise InputError(f"the factors of {name!r} are not finite")
        parts = getattr(formats[name], "parts", [formats[name]])
        counts = [part.stored(shape) for part in parts if isinstance(part, Sparse)]
        pattern = _unpacked(arrays[f"patterns/{number}"], prod(shape), *counts) if counts else None
        points[name] = Point(shape, factors, pattern)
    return Factors(formats, points)


def _format_fields(kind: Parametrization, shape: Shape) -> dict[str, Any]:
    fields = {
        "method": kind.method,
        "ranks": list(kind.ranks(shape)),
        "folding": getattr(kind, "folding", None),
    }
    return fields | (
        {"parts": [_format_fields(part, shape) for part in kind.parts]} if isinstance(kind, Sum) else {}
    )


def _format(fields: Mapping[str, Any]) -> Any:
    if "parts" in fields:
        return Sum(*map(_format, fields["parts"]))
    return make(fields["method"], tuple(fields["ranks"]), fields["folding"])


def _packed(pattern: Indices, size: int) -> np.ndarray:
    """A bit for every entry, or an index for each that is kept, whichever is less."""
    bits = np.packbits(np.isin(np.arange(size), pattern))
    return bits if bits.nbytes <= INDEX_BYTES * len(pattern) else pattern.astype("<u4")


def _unpacked(stored: np.ndarray, size: int, count: int) -> Indices:
    pattern = np.flatnonzero(np.unpackbits(stored)) if stored.dtype == np.uint8 else stored.astype(int)
    if (
        stored.dtype.kind != "u"
        or pattern.shape != (count,)
        or (np.diff(np.r_[-1, pattern, size]) <= 0).any()
    ):
        raise InputError(f"a sparse pattern must name {count} of {size} entries, in rising order")
    return pattern
