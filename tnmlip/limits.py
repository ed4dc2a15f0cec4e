"""Stated limits. Each is far above real use, and turns a damaged file into a quick refusal."""

MAX_ATOMS = 20_000_000
"""Atoms in a frame."""

MAX_NEIGHBOURS = 5_000
"""Neighbours of one atom. Diamond has 740 within 10 Å."""

MIN_DISTANCE = 1e-3
"""Å. Atoms that are closer coincide, and a periodic cell that is thinner has collapsed."""

MAX_COORDINATE = 1e6
"""Å. The largest magnitude of a position or a cell component."""

MAX_LABEL = 1e30
"""The largest magnitude of an energy, a force or a virial, so that no sum of squares overflows."""

MAX_UNPACKED_BYTES = 4 * 2**30
"""The size of a file's content."""

MAX_UNPACKED_RATIO = 200
"""Unpacked size over packed size, once the content passes `FREELY_UNPACKED_BYTES`. Data packs by 3 to 10."""

FREELY_UNPACKED_BYTES = 128 * 2**20
"""Content up to this size is unpacked however well it was packed."""

MAX_GRADE_BYTES = 256 * 2**20
"""The matrix that a compiled model grades by."""

MAX_YAML_ALIASES = 1_000
"""Aliases in a YAML file."""

MAX_YAML_NODES = 20_000_000
"""Nodes in a YAML file, with its aliases expanded."""

MAX_BASIS_SIZE = 100_000
"""Basis functions of one species. An MTP of level 28 has 2445."""

FREE_IMAGES = 1_000_000
"""Periodic images of atoms that any neighbour search may make."""

MAX_IMAGES_PER_ATOM = 30
"""Periodic images for each atom of a frame, beyond `FREE_IMAGES`. A large cell needs fewer than two."""
