"""Structures and their labels: reading, writing, neighbour lists and summaries. Units are eV and Å."""

from tnmlip.data.atoms import frame_from_atoms
from tnmlip.data.dataset import Dataset
from tnmlip.data.frame import Frame, FrameWeights
from tnmlip.data.neighbours import Pairs, neighbour_list
from tnmlip.data.reading import Source, read, read_structures
from tnmlip.data.species import parse_species, type_table
from tnmlip.data.summary import pair_statistics
from tnmlip.data.writing import write

__all__ = [
    "Dataset",
    "Frame",
    "FrameWeights",
    "Pairs",
    "Source",
    "frame_from_atoms",
    "neighbour_list",
    "pair_statistics",
    "parse_species",
    "read",
    "read_structures",
    "type_table",
    "write",
]
