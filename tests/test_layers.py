import subprocess
import sys
from pathlib import Path


def test_imports_point_down_the_layers():
    """In a process of its own, since the linter turns off every logger that exists."""
    code = "import sys; from importlinter.cli import lint_imports; sys.exit(lint_imports(no_cache=True))"
    done = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1], capture_output=True)
    assert done.returncode == 0, done.stdout.decode(errors="replace")
    assert b" 0 broken" in done.stdout
