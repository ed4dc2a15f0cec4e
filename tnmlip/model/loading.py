"""Opens a model file of any kind."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path

from tnmlip.adapter import Potential, find_adapter, installed_adapters
from tnmlip.data import parse_species
from tnmlip.data.formats.detect import NOT_READ, detect
from tnmlip.errors import InputError
from tnmlip.files import PathLike, read_bytes, read_head, text_head
from tnmlip.model import archive, file
from tnmlip.model.factors import Factors
from tnmlip.model.model import Model


def load(path: PathLike, species: str | Iterable[str] | None = None) -> Model:
    """Read a `.tnmlip` file, or a foreign one such as `.mtp`, `.almtp`, `.yace` or `nep.txt`.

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
    adapters, broken = _adapters()
    readers = _by_suffix(adapters)
    named = (readers[suffix] for suffix in reversed(_suffixes(path)) if suffix in readers)
    adapter = next(chain((each for each in adapters if each.recognises(text_head(content))), named), None)
    if adapter is None:
        if (kind := detect(content)) in ("b-basis", "pace"):
            raise InputError(f"{path}: {NOT_READ[kind]}")
        if kind not in (None, "mtp", *NOT_READ):
            raise InputError(
                f"{path}: not a model file, but structures; give the model first, and then the data"
            )
        known = ", ".join([".tnmlip", *readers])
        others = "".join(
            f", nor does it begin as a {each.name} does" for each in adapters if each.provides("recognises")
        )
        raise InputError(
            "; ".join([f"{path}: not a model file, whose name ends in one of {known}{others}", *broken])
        )
    potential, arrays = adapter.read(content, str(path), names)
    record = {"source": Path(path).name, "species_given": names == potential.species}
    return Model(potential, Factors.dense(potential, arrays), record)


def is_model_file(path: PathLike) -> bool:
    """Whether the name, or else the beginning, is that of a model rather than of data."""
    adapters = _adapters()[0]
    is_named = not {".tnmlip", *_by_suffix(adapters)}.isdisjoint(_suffixes(path))
    return is_named or any(
        each.recognises(read_head(path)) for each in adapters if each.provides("recognises")
    )


def is_foreign_name(path: PathLike) -> bool:
    """Whether the name is that of another program's model."""
    suffixes = {suffix for each in _adapters()[0] for suffix in each.suffixes}
    return ".tnmlip" not in _suffixes(path) and not suffixes.isdisjoint(_suffixes(path))


def _suffixes(path: PathLike) -> list[str]:
    """The last suffix, and the one before it where the last names a packing."""
    suffixes = [suffix.lower() for suffix in Path(path).suffixes]
    return suffixes[-2:] if suffixes[-1:] in ([".gz"], [".xz"], [".bz2"]) else suffixes[-1:]


def _adapters() -> tuple[list[type[Potential]], list[str]]:
    """Those that read files, and what is wrong with those that do not load."""
    adapters, broken = [], []
    for name in installed_adapters():
        try:
            adapters.append(find_adapter(name))
        except InputError as error:
            broken.append(str(error))
    return [each for each in adapters if each.provides("read")], broken


def _by_suffix(adapters: list[type[Potential]]) -> dict[str, type[Potential]]:
    return {
        suffix: each for each in adapters[::-1] if not each.provides("recognises") for suffix in each.suffixes
    }
