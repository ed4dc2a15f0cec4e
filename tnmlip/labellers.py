"""A *labeller* gives the energy, forces and stress of any structure. It is an ASE calculator, however it is named."""

import re
import runpy
from collections.abc import Callable, Iterable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from tnmlip.errors import InputError
from tnmlip.model import Model, load
from tnmlip.model.loading import is_model_file

_FORMS = "emt, a model's file, or package.module:name or file.py:name for a function that returns an ASE calculator"


class Labeller(NamedTuple):
    """`make()` gives its calculator."""

    name: str
    make: Callable[[], Any]

    def calculator(self) -> Any:
        try:
            calculator = self.make()
        except Exception as error:  # it is the user's code
            raise InputError(f"{self.name}: making its calculator raised {describe(error)}") from error
        if not _is_calculator(calculator):
            raise InputError(
                f"{self.name}: it returned {type(calculator).__name__}, and not an ASE calculator"
            )
        return calculator


def find_labeller(given: Any, species: str | Iterable[str] | None = None) -> Labeller:
    """From a name, a model, a calculator, or a function that returns one. `species` is for an `.mtp` file."""
    if isinstance(given, Model):
        return Labeller(f"{given.potential.name} of {'-'.join(given.species)}", given.calculator)
    if _is_calculator(given):
        return Labeller(type(given).__name__, lambda: given)
    if callable(given):
        return Labeller(getattr(given, "__name__", type(given).__name__), given)
    text = str(given)
    if text.lower() == "emt":
        from ase.calculators.emt import EMT

        return Labeller("emt", EMT)
    if is_model_file(text):
        return Labeller(Path(text).name, load(text, species).calculator)
    if not (parts := re.fullmatch(r"(.+):(\w+)", text)):
        raise InputError(f"{text}: not a labeller; give {_FORMS}")
    home, name = parts.groups()
    try:
        names = (
            runpy.run_path(str(Path(home).expanduser()))
            if home.endswith(".py")
            else vars(import_module(home))
        )
    except Exception as error:  # it is the user's code
        raise InputError(f"{text}: loading {home} raised {describe(error)}") from error
    if not callable(names.get(name)):
        raise InputError(f"{text}: {home} has no function {name}; give {_FORMS}")
    return Labeller(f"{Path(home).name}:{name}", names[name])


def describe(error: BaseException) -> str:
    """On one line."""
    return " ".join(f"{type(error).__name__}: {error}".split())


def _is_calculator(thing: Any) -> bool:
    return hasattr(thing, "get_forces") and not isinstance(thing, type)
