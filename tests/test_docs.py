import re
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ALL_PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
TUTORIALS = [page for page in ALL_PAGES if page.parent.name == "tutorials"]
PAGES = [page for page in ALL_PAGES if page not in TUTORIALS and "```python" in page.read_text("utf-8")]
pytestmark = pytest.mark.filterwarnings("ignore::tnmlip.TnmlipWarning")


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return import_module


def skip_without_extras(text):
    for module, sign in {
        "lammps": "tnmlip.lammps import|lmp -in",
        "torch": "import torch",
        "jax": "import jax",
    }.items():
        if re.search(sign, text):
            pytest.importorskip(module)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_the_python_blocks_run_in_order_and_print_finite_numbers(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    skip_without_extras("".join(blocks))
    namespace = {"__name__": "__main__"}
    for block in blocks:
        exec(compile(block, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        assert len(printed.splitlines()) >= len(re.findall(r"(?m)^print\(", block))
        assert not re.search(r"\bnan\b", printed)


def words_by_line(page):
    """Of its outputs. Progress goes, and so does whatever depends on a processor's rounding or speed."""
    text = "".join(re.findall(r"```console\n(.*?)```", page, re.DOTALL))
    text = re.sub(
        r"(?m)^( *\d+ s |round \d|\S+ [\d,/]+: loss |fitting all |  (solid|melt|surface|vacancy|hop|interstitial) ).*",
        "",
        text,
    )
    text = re.sub(
        r"(?m)^(format|parameters|stopped|stability|The model|Performance:) .*|^(advice) .*(\n {8}.*)*",
        r"\1\2",
        text,
    )
    text = re.sub(r"(?m)^[A-Z]\w?-[A-Z]\w? +(no hole|\d).*", "pair", text)
    return [words for line in text.splitlines() if (words := re.findall(r"[A-Za-z]{2,}", line))]


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda path: path.name)
def test_a_tutorial_runs_as_written_and_prints_the_words_that_it_shows(page, tmp_path, script):
    skip_without_extras(shown := page.read_text("utf-8"))
    fresh, folder = script("tutorials").run(page, tmp_path)
    assert words_by_line(fresh) == words_by_line(shown)
    assert not re.search(
        r"ERROR|not safe|\bnan\b", "".join(re.findall(r"```console\n(.*?)```", fresh, re.DOTALL))
    )
    assert (folder / f"{page.stem}.png").exists()


def test_the_command_reference_is_current(script):
    assert script("manual").command_reference() == (ROOT / "docs/commands.md").read_text("utf-8")


@pytest.mark.parametrize(
    "module", re.findall(r"(?m)^\| `(tnmlip\.?\w*)` \|", (ROOT / "docs/api.md").read_text("utf-8"))
)
def test_the_public_surface_lists_every_name(module):
    skip_without_extras(module.replace("tnmlip.", "import "))
    text = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in import_module(module).__all__ if f"{name}`" not in text] == []


def test_every_link_between_pages_leads_somewhere():
    for page in ALL_PAGES:
        prose = re.sub(r"(?s)```.*?```", "", page.read_text("utf-8"))
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", prose):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
