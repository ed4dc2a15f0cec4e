import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import grimp


def test_imports_point_down_the_layers():
    """In a process of its own, since the linter turns off every logger that exists."""
    code = "import sys; from importlinter.cli import lint_imports; sys.exit(lint_imports(no_cache=True))"
    done = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1], capture_output=True)
    assert done.returncode == 0, done.stdout.decode(errors="replace")
    assert b" 0 broken" in done.stdout


def test_no_files_import_each_other_in_a_circle():
    packages = "tnmlip", "tnmlip_mtp", "tnmlip_ace", "tnmlip_etn", "tnmlip_nep"
    graph = grimp.build_graph(*packages, exclude_type_checking_imports=True, cache_dir=None)
    TopologicalSorter(
        {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    ).prepare()
