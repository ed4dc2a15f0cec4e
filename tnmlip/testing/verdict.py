"""Running properties on random examples, and reporting a verdict with shrunk counterexamples."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import hypothesis
import numpy as np
from hypothesis.errors import Unsatisfiable
from hypothesis.strategies import SearchStrategy
from numpy.typing import ArrayLike

from tnmlip.errors import InputError

Example = TypeVar("Example")


@dataclass(frozen=True)
class Property(Generic[Example]):
    """A claim in words, the examples that it is about, and a function that raises where it is false."""

    name: str
    examples: SearchStrategy[Example]
    check: Callable[[Example], object]


@dataclass(frozen=True)
class Finding:
    """How one property fared. If it failed, `failure` says how, on the simplest `counterexample` found."""

    name: str
    failure: str | None = None
    counterexample: object = None

    @property
    def passed(self) -> bool:
        """Whether the property held on every example."""
        return self.failure is None

    def __str__(self) -> str:
        if self.failure is None:
            return f"pass  {self.name}"
        lines = [f"FAIL  {self.name}", *self.failure.splitlines()]
        if self.counterexample is not None:
            lines += f"counterexample: {self.counterexample}".splitlines()
        return "\n        ".join(lines)


@dataclass(frozen=True, repr=False)
class Verdict:
    """The findings on one subject. It is true if all passed, so a test can simply assert it."""

    subject: str
    findings: tuple[Finding, ...]

    @property
    def failures(self) -> tuple[Finding, ...]:
        """The findings that did not pass."""
        return tuple(finding for finding in self.findings if not finding.passed)

    def __bool__(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        total = len(self.findings)
        heading = f"{self.subject}: {total - len(self.failures)} of {total} properties hold"
        return "\n  ".join([heading, *map(str, self.findings)])


def judge(subject: str, properties: Iterable[Property[Any]], *, max_examples: int, seed: int) -> Verdict:
    """Try each property on up to `max_examples` examples. Any exception counts as a failure."""
    if max_examples < 1:
        raise InputError(f"max_examples is {max_examples}; a check needs at least 1")
    return Verdict(subject, tuple(_examine(claim, max_examples, seed) for claim in properties))


def require(condition: object, failure: str) -> None:
    """Fail the property unless `condition` holds. Unlike `assert`, this survives `python -O`."""
    if not condition:
        raise AssertionError(failure)


def require_close(
    what: str, found: ArrayLike, expected: ArrayLike, tolerance: float, scale: float | None = None
) -> None:
    """Fail unless the shapes agree and ‖found − expected‖ ≤ tolerance · scale, by default ‖expected‖."""
    require(
        np.shape(found) == np.shape(expected), f"{what}: shape {np.shape(found)}, not {np.shape(expected)}"
    )
    error = np.linalg.norm(np.subtract(found, expected))
    allowed = tolerance * (np.linalg.norm(np.asarray(expected)) if scale is None else scale)
    require(error <= allowed, f"{what}: off by {error:.3g}, where {allowed:.3g} is allowed")


def _examine(claim: Property[Example], max_examples: int, seed: int) -> Finding:
    failed: list[Finding] = []

    @hypothesis.seed(seed)
    @hypothesis.settings(
        max_examples=max_examples,
        database=None,
        deadline=None,
        derandomize=False,
        phases=[hypothesis.Phase.generate, hypothesis.Phase.shrink],
        report_multiple_bugs=False,
        suppress_health_check=list(hypothesis.HealthCheck),
        verbosity=hypothesis.Verbosity.quiet,
    )
    @hypothesis.given(claim.examples)
    def attempt(example: Example) -> None:
        try:
            claim.check(example)
        except hypothesis.errors.UnsatisfiedAssumption:
            raise
        except Exception as error:
            failed.append(Finding(claim.name, _describe(error), example))
            raise

    try:
        attempt()
    except Unsatisfiable:
        return Finding(claim.name, "no example met the property's assumptions, so nothing was checked")
    except Exception as error:  # the simplest failing example is always run last
        return failed[-1] if failed else Finding(claim.name, f"no example could be drawn: {_describe(error)}")
    return Finding(claim.name)


def _describe(error: Exception) -> str:
    is_explained = isinstance(error, AssertionError) and str(error)
    return str(error) if is_explained else f"{type(error).__name__}: {error}"
