"""Finds adapters through their entry points. One is imported only when it is asked for."""

from importlib.metadata import EntryPoint, entry_points

from tnmlip.adapter.contract import Potential
from tnmlip.errors import InputError

GROUP = "tnmlip.adapters"


def _entry_points() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=GROUP)}


def installed_adapters() -> list[str]:
    """The names of the installed potentials."""
    return sorted(_entry_points())


def find_adapter(name: str | type[Potential]) -> type[Potential]:
    """The adapter of that name. A subclass of `Potential` stands for itself."""
    if isinstance(name, type) and issubclass(name, Potential):
        return name
    point = _entry_points().get(name)
    if point is None:
        raise InputError(
            f"unknown potential {name!r}; the installed ones are {', '.join(installed_adapters())}"
        )
    try:
        adapter = point.load()
        if not (isinstance(adapter, type) and issubclass(adapter, Potential) and adapter.name == name):
            raise TypeError(f"it is not a subclass of tnmlip.adapter.Potential with name = {name!r}")
    except Exception as error:
        package = point.dist.name if point.dist else "its package"
        raise InputError(
            f"the potential {name!r} ({point.value}) cannot be loaded: {type(error).__name__}: {error}; "
            f"repair or uninstall {package}"
        ) from error
    return adapter
