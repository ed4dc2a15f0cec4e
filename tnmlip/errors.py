"""The errors and the warning that tnmlip raises. A message names the place, the cause and the way out."""

from typing import Any


class TnmlipError(Exception):
    """Base of every error that tnmlip raises on purpose."""


class InputError(TnmlipError, ValueError):
    """A file, an option or an argument cannot be used. The command line exits with status 2."""


class MissingFileError(InputError, FileNotFoundError):
    """An input file does not exist."""


class UnnamedTypesError(InputError):
    """A model's file numbers its `count` types, and no elements were given for them."""

    def __init__(self, message: str, count: int = 0) -> None:
        super().__init__(message)
        self.count = count


class UnlistedElementError(InputError):
    """A frame has an element that is not among the species given for it."""

    def __init__(self, message: str, place: str = "", symbol: str = "") -> None:
        super().__init__(message)
        self.place, self.symbol = place, symbol


class FitError(TnmlipError, RuntimeError):
    """A fit failed, for instance by turning non-finite. The command line exits with status 1."""


class ClusterError(FitError):
    """A Dask cluster's workers or scheduler are gone.

    Attributes:
        model: The best model so far, or None if no optimisation had begun.
    """

    model: Any = None


class SimulationError(TnmlipError, RuntimeError):
    """A simulation cannot go on."""


class ExtrapolationError(SimulationError):
    """A structure's extrapolation grade is above the calculator's threshold.

    Attributes:
        atoms: That structure, as ASE's `Atoms`.
        grade: Its grade.
    """

    def __init__(self, message: str, atoms: Any = None, grade: float = float("inf")) -> None:
        super().__init__(message)
        self.atoms, self.grade = atoms, grade


class TnmlipWarning(UserWarning):
    """The work goes on, but its result may not be what was meant."""
