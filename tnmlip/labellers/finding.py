"""From what a user gives as a labeller to its calculator."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from importlib.util import decode_source, find_spec
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from tnmlip.errors import InputError
from tnmlip.files import read_bytes
from tnmlip.labellers import installed

FORMS = (
    f"emt, {', '.join(installed.PACKAGES)}, a model's file, "
    "or file.py:name or package.module:name for a function that returns an ASE calculator"
)


class Address(NamedTuple):
    """Where another process finds a labeller's function.

    Attributes:
        home: A module's name, or a file's path.
        source: That file's text, since a cluster's workers may lack the file.
        folder: The user's, from which the function's relative paths start.
    """

    home: str
    function: str
    source: str | None
    folder: str

    def find(self, name: str) -> Callable[[], Any]:
        """This runs the user's code."""
        with _refusing(f"{name}: loading {self.home}"):
            if self.source is None:
                module = import_module(self.home)
            else:
                module = sys.modules["tnmlip_labeller"] = ModuleType("tnmlip_labeller")
                module.__file__ = self.home
                exec(compile(self.source, self.home, "exec"), vars(module))
        if not callable(function := getattr(module, self.function, None)):
            raise InputError(f"{name}: {self.home} has no function {self.function}; give {FORMS}")
        return function


class Labeller(NamedTuple):
    """`make` gives its calculator, or says where the function is that does.

    Attributes:
        is_tame: Whether it is known to touch no file and never to crash, so that it needs no folder.
        content: What its file holds, to tell that this has changed.
    """

    name: str
    make: Callable[[], Any] | Address
    is_tame: bool = False
    content: Any = None

    def loaded(self) -> Callable[[], Any]:
        """A function that makes a calculator in this process."""
        make = self.make.find(self.name) if isinstance(self.make, Address) else self.make
        return partial(_checked, self.name, make)


def find_labeller(given: Any, species: str | Iterable[str] | None = None) -> Labeller:
    """From a name, a model, a calculator, or a function that returns one. `species` is for an `.mtp` file."""
    from tnmlip.model import Model, load
    from tnmlip.model.loading import is_model_file

    if isinstance(given, Model):
        return Labeller(
            f"{given.potential.name} of {'-'.join(given.species)}", given.calculator, True, given.parameters
        )
    if _is_calculator(given):
        return Labeller(type(given).__name__, lambda: given)
    if callable(given):
        return Labeller(getattr(given, "__name__", type(given).__name__), given)
    text = str(given)
    if text.lower() == "emt":
        from ase.calculators.emt import EMT

        return Labeller("emt", EMT, True)
    if package := installed.PACKAGES.get(name := text.lower()):
        if not find_spec(package.partition("-")[0]):
            raise InputError(f"the labeller {name} is not installed; install it with: pip install {package}")
        return Labeller(name, Address(installed.__name__, name, None, str(Path.cwd())))
    if is_model_file(text):
        return find_labeller(load(text, species))._replace(name=Path(text).name)
    if not (parts := re.fullmatch(r"(.+):(\w+)", text)):
        raise InputError(f"{text}: not a labeller; give {FORMS}")
    (home, function), source = parts.groups(), None
    if home.endswith(".py"):
        with _refusing(f"{text}: loading {home}"):
            source, home = decode_source(read_bytes(home)), str(Path(home).expanduser().absolute())
    return Labeller(
        f"{Path(home).name}:{function}", Address(home, function, source, str(Path.cwd())), False, source
    )


def describe(error: BaseException) -> str:
    """On one line."""
    return " ".join(f"{type(error).__name__}: {error}".split())


def _checked(name: str, make: Callable[[], Any]) -> Any:
    with _refusing(f"{name}: making its calculator"):
        calculator = make()
    if not _is_calculator(calculator):
        raise InputError(f"{name}: it returned {type(calculator).__name__}, and not an ASE calculator")
    return calculator


@contextmanager
def _refusing(step: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:  # it is the user's code
        raise InputError(f"{step} raised {describe(error)}") from error


def _is_calculator(thing: Any) -> bool:
    return hasattr(thing, "get_forces") and not isinstance(thing, type)
