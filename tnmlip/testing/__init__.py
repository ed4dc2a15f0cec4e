"""Property checks that give a verdict and a shrunk counterexample, and the strategies behind them."""

from importlib.util import find_spec

if find_spec("hypothesis") is None:
    raise ModuleNotFoundError(
        "tnmlip.testing needs hypothesis: pip install 'tnmlip[test]'", name="hypothesis"
    )

from tnmlip.testing import strategies
from tnmlip.testing.parametrization import check_parametrization
from tnmlip.testing.verdict import Finding, Verdict

__all__ = ["Finding", "Verdict", "check_parametrization", "strategies"]
