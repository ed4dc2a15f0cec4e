"""The labellers that have a short name. tnmlip depends on none of their packages."""

from typing import Any

PACKAGES = {"chgnet": "chgnet", "sevennet": "sevenn", "mace": "mace-torch", "xtb": "tblite"}
"""What pip knows each as."""


def chgnet() -> Any:
    from chgnet.model.dynamics import CHGNetCalculator

    return CHGNetCalculator()


def sevennet() -> Any:
    from sevenn.calculator import SevenNetCalculator

    return SevenNetCalculator("7net-0")


def mace() -> Any:
    """The model is named, since the package's default changes between its releases."""
    from mace.calculators import mace_mp

    return mace_mp(model="medium", default_dtype="float64")


def xtb() -> Any:
    from tblite.ase import TBLite

    class Calculator(TBLite):
        """tblite looks for the charge and the spin on the atoms, and not in `info`."""

        def calculate(self, atoms: Any, *arguments: Any) -> None:
            self.parameters.update(
                charge=atoms.info.get("charge"), multiplicity=atoms.info.get("spin") or None
            )
            super().calculate(atoms, *arguments)

    return Calculator(method="GFN2-xTB", verbosity=0)
