"""Property checks that give a verdict and a shrunk counterexample, and the strategies behind them."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if find_spec("hypothesis") is None:
    raise ModuleNotFoundError(
        "tnmlip.testing needs hypothesis: install tnmlip with its extra `check`", name="hypothesis"
    )

from tnmlip.testing import strategies
from tnmlip.testing.gradient import check_gradient
from tnmlip.testing.parametrization import check_parametrization
from tnmlip.testing.verdict import Finding, Verdict

if TYPE_CHECKING:
    from tnmlip.testing.adapter import check_adapter

__all__ = ["Finding", "Verdict", "check_adapter", "check_gradient", "check_parametrization", "strategies"]


def __getattr__(name: str) -> Any:
    """Import `check_adapter` on first use, since it needs ASE and `check_parametrization` does not."""
    if name != "check_adapter":
        raise AttributeError(f"module 'tnmlip.testing' has no attribute {name!r}")
    from tnmlip.testing.adapter import check_adapter

    return check_adapter
