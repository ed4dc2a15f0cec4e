"""Whether another process runs the same code."""

from collections.abc import Callable

from tnmlip.errors import InputError


def describe_versions(adapter: type) -> Callable[[], str]:
    """A function that names the releases of tnmlip and of the adapter's package where it runs, with their digests.

    It is sent by value and imports what it needs, so it also runs under a release that lacks it.
    """
    packages = sorted({"tnmlip", adapter.__module__.partition(".")[0]} - {"__main__"})

    def describe() -> str:
        import hashlib
        import importlib
        from pathlib import Path

        texts = []
        for name in packages:
            try:
                module = importlib.import_module(name)
            except ImportError:
                texts.append(f"no {name}")
                continue
            files = [
                path
                for folder in getattr(module, "__path__", ())
                for path in sorted(Path(folder).rglob("*.py"))
            ]
            if not files and getattr(module, "__file__", None):
                files = [Path(str(module.__file__))]
            digest = hashlib.sha256(
                b"".join(path.read_bytes().replace(b"\r", b"") for path in files)
            ).hexdigest()
            texts.append(
                f"{name} {getattr(module, '__version__', '')} (source {digest[:8]})".replace("  ", " ")
            )
        return ", ".join(texts)

    return describe


def check_version(theirs: str, ours: str, who: str) -> None:
    if theirs != ours:
        raise InputError(f"{who} has {theirs}, but this process has {ours}; install the same version on both")
