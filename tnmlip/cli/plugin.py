"""`tnmlip plugin`."""

import argparse
from collections.abc import Sequence

from tnmlip.cli import DONE, options
from tnmlip.cli.output import print_json
from tnmlip.deploy.plugin import STYLE_FILES, build_plugin, make_folder
from tnmlip.deploy.quoting import naming
from tnmlip.deploy.toolchain import SOURCE
from tnmlip.files import write_atomic


def add_arguments(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    options.add_output(parser, "FOLDER", "where to write tnmlipplugin.so")
    parser.add_argument(
        "--lammps-include",
        metavar="FOLDER",
        help="the headers of your own LAMMPS; by default the lammps wheel's",
    )
    parser.add_argument(
        "--source",
        action="store_true",
        help="write the pair style's source instead, as into LAMMPS's src folder",
    )
    options.add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.source:
        paths = [make_folder(arguments.output) / name for name in STYLE_FILES]
        options.check_outputs(paths, [], overwrite=arguments.force)
        for path in paths:
            write_atomic(path, (SOURCE / path.name).read_bytes())
        advice = "Build LAMMPS again to get pair_style tnmlip."
    else:
        paths = [build_plugin(arguments.output, lammps_include=arguments.lammps_include)]
        lines = naming(str(paths[0].resolve()), lambda name: [f"plugin load {name}"])
        advice = "In LAMMPS: " + "\n".join(lines)
    if arguments.json:
        print_json({"output": list(map(str, paths))})
    else:
        print(f"Wrote {', '.join(map(str, paths))}. {advice}")
    return DONE
