"""One self-contained HTML page about a model and some data."""

from tnmlip.reporting.page import report

__all__ = ["report"]
