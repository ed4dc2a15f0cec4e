"""MkDocs hooks for the pages from outside docs: the README as its front page, the changelog, and the API reference."""

from importlib import import_module
from pathlib import Path

from mkdocs.structure.files import File

MODULES = [
    "tnmlip",
    *(
        f"tnmlip.{name}"
        for name in ("data", "lammps", "lowrank", "optimize", "torch", "adapter", "engine", "testing")
    ),
]
WHOLE_MODULES = [
    f"tnmlip.{name}"
    for name in (
        *("arrays", "files", "limits", "data.emt", "data.summary"),
        *("lowrank.methods", "testing.strategies", "testing.structures"),
    )
]


def on_config(config):
    pages = [{name: f"reference/{name}.md"} for name in [*MODULES, *WHOLE_MODULES]]
    config.nav.insert(-1, {"Python API": pages})


def on_files(files, config):
    root = Path(config.docs_dir).parent
    pages = {
        page: (root / name).read_text("utf-8").replace("](docs/", "](")
        for page, name in (("index.md", "README.md"), ("CHANGELOG.md", "CHANGELOG.md"))
    }
    for name in MODULES:
        module = import_module(name)
        names = [each for each in module.__all__ if f"{name}.{each}" not in WHOLE_MODULES]
        directives = "\n\n".join(f"::: {name}.{each}" for each in names)
        pages[f"reference/{name}.md"] = f"# {name}\n\n{module.__doc__}\n\n{directives}\n"
    for name in WHOLE_MODULES:
        pages[f"reference/{name}.md"] = (
            f"# {name}\n\n::: {name}\n    options:\n      show_root_heading: false\n"
        )
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files
