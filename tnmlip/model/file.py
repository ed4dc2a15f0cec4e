"""The `.tnmlip` format. docs/formats.md describes it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tnmlip import __version__
from tnmlip.adapter import EnginePotential, Potential, Settings, find_adapter
from tnmlip.data import parse_species
from tnmlip.errors import InputError
from tnmlip.lowrank import Point
from tnmlip.lowrank.methods import make
from tnmlip.model import archive
from tnmlip.model.factors import Factors

FORMAT = "tnmlip"
VERSION = 2
"""The newest that can be read. A model without a core is written as version 1."""


def encode(potential: Potential, factors: Factors, record: Mapping[str, Any]) -> bytes:
    """The content of a model's file."""
    settings, blocks = potential.settings(), []
    arrays = {f"tables/{name}": table for name, table in settings.tables.items()}
    for number, (name, point) in enumerate(factors.points.items()):
        kind = factors.formats[name]
        ranks = list(kind.ranks(point.shape))
        folding = getattr(kind, "folding", None)
        blocks.append(
            {"name": name, "shape": point.shape, "method": kind.method, "ranks": ranks, "folding": folding}
        )
        arrays |= {f"factors/{number}-{k}": factor for k, factor in enumerate(point.factors)}
    manifest: dict[str, Any] = {
        "format": FORMAT,
        "version": 1 if potential.core is None else 2,
        "written_by": __version__,
        "adapter": potential.name,
        "species": potential.species,
        "settings": dict(settings.values),
        "blocks": blocks,
        "record": dict(record),
    }
    if potential.core is not None:
        manifest["core"] = {"kind": "zbl", "distances": potential.core.tolist()}
        if isinstance(potential, EnginePotential) and potential.floors is not None:
            manifest["core"]["floors"] = potential.floors.tolist()
    return archive.pack(manifest, arrays)


def decode(content: bytes, place: str) -> tuple[Potential, Factors, dict[str, Any]]:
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
        potential = adapter.from_settings(species, Settings(manifest[field := "settings"], tables))
        if version >= 2 and manifest[field := "core"] is not None:
            potential = _with_core(potential, manifest[field])
        factors = _factors(potential, manifest[field := "blocks"], arrays)
        return potential, factors, dict(manifest[field := "record"])
    except InputError as error:
        raise InputError(f"{place}, field {field}: {error}") from error
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{place}, field {field}: it is missing or damaged ({error!r})") from error


def _with_core(potential: Potential, core: Mapping[str, Any]) -> Potential:
    distances, count = np.array(core["distances"], dtype=float), len(potential.species)
    if core["kind"] != "zbl" or not potential.provides("with_core"):
        raise InputError(f"the potential {potential.name} has no core of the kind {core['kind']!r}")
    if distances.shape != (count, count) or not ((distances > 0) & (distances <= potential.cutoff)).all():
        raise InputError(f"it needs {count} by {count} positive distances within the cutoff")
    if "floors" not in core:
        return potential.with_core(distances)
    floors = np.array(core["floors"], dtype=float)
    if not (
        isinstance(potential, EnginePotential) and floors.shape == (count,) and np.isfinite(floors).all()
    ):
        raise InputError(f"its floors must be {count} finite energies")
    return potential.with_core(distances, floors)


def _factors(potential: Potential, blocks: list[dict[str, Any]], arrays: Mapping[str, np.ndarray]) -> Factors:
    found = [(block["name"], tuple(block["shape"])) for block in blocks]
    expected = [(name, block.shape) for name, block in potential.blocks.items()]
    if found != expected:
        raise InputError(f"the blocks are {found}, but the settings need {expected}")
    formats, points = {}, {}
    for number, (block, (name, shape)) in enumerate(zip(blocks, expected, strict=True)):
        formats[name] = make(block["method"], tuple(block["ranks"]), block["folding"])
        shapes = formats[name].factor_shapes(shape)
        factors = tuple(arrays[f"factors/{number}-{k}"] for k in range(len(shapes)))
        if tuple(factor.shape for factor in factors) != shapes:
            raise InputError(f"the factors of {name!r} do not have the shapes {shapes}")
        if not all(np.isfinite(factor).all() for factor in factors):
            raise InputError(f"the factors of {name!r} are not finite")
        points[name] = Point(shape, factors)
    return Factors(formats, points)
