"""Opens a model file of any kind."""

from collections.abc import Iterable
from pathlib import Path

from tnmlip.adapter import Potential, find_adapter, installed_adapters
from tnmlip.data import parse_species
from tnmlip.data.formats.detect import NOT_READ, detect
from tnmlip.errors import InputError
from tnmlip.files import PathLike, read_bytes
from tnmlip.model import archive, file
from tnmlip.model.factors import Factors
from tnmlip.model.model import Model


def load(path: PathLike, species: str | Iterable[str] | None = None) -> Model:
    """Read a `.tnmlip` file, or a foreign one such as `.mtp`, `.almtp` or `.yace`.

    Args:
        species: The elements in type order, for a file that does not name its own.
    """
    names = None if species is None else parse_species(species)
    if _suffixes(path) == [".so"]:
        raise InputError(
            f"{path}: a compiled model is a program, and is never opened; give the file that it came from"
        )
    content = read_bytes(path)
    if content.startswith(archive.MAGIC) or ".tnmlip" in _suffixes(path)[-1:]:
        return Model(*file.decode(content, str(path)))
    readers, broken = _readers()
    adapter = next((readers[suffix] for suffix in reversed(_suffixes(path)) if suffix in readers), None)
    if adapter is None:
        if (kind := detect(content)) in ("b-basis", "pace"):
            raise InputError(f"{path}: {NOT_READ[kind]}")
        if kind not in (None, "mtp", *NOT_READ):
            raise InputError(
                f"{path}: not a model file, but structures; give the model first, and then the data"
            )
        known = ", ".join([".tnmlip", *readers])
        raise InputError("; ".join([f"{path}: not a model file, whose name ends in one of {known}", *broken]))
    potential, arrays = adapter.read(content, str(path), names)
    record = {"source": Path(path).name, "species_given": names == potential.species}
    return Model(potential, Factors.dense(potential, arrays), record)


def is_model_file(path: PathLike) -> bool:
    """Whether the name is that of a model rather than of data."""
    return ".tnmlip" in _suffixes(path) or is_foreign_name(path)


def is_foreign_name(path: PathLike) -> bool:
    """Whether the name is that of another program's model."""
    return ".tnmlip" not in _suffixes(path) and not _readers()[0].keys().isdisjoint(_suffixes(path))


def _suffixes(path: PathLike) -> list[str]:
    """The last suffix, and the one before it where the last names a packing."""
    suffixes = [suffix.lower() for suffix in Path(path).suffixes]
    return suffixes[-2:] if suffixes[-1:] in ([".gz"], [".xz"], [".bz2"]) else suffixes[-1:]


def _readers() -> tuple[dict[str, type[Potential]], list[str]]:
    """The adapter for each suffix, and what is wrong with those that do not load."""
    readers: dict[str, type[Potential]] = {}
    broken = []
    for name in installed_adapters():
        try:
            adapter = find_adapter(name)
        except InputError as error:
            broken.append(str(error))
        else:
            readers = dict.fromkeys(adapter.suffixes if adapter.provides("read") else (), adapter) | readers
    return readers, broken
