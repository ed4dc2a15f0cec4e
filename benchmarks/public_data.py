"""The public data that the benchmarks use, found through `TNMLIP_DATA`."""

import os
import sys
from pathlib import Path

import tnmlip

ALLOY_SPECIES = "Nb,Mo,Ta,W"


def data_path(name):
    if not os.environ.get("TNMLIP_DATA"):
        sys.exit("Set TNMLIP_DATA to the folder of public data; docs/development.md lists what it holds.")
    return Path(os.environ["TNMLIP_DATA"]) / name


def alloy(name):
    return tnmlip.read(data_path(f"monbtaw/{name}.extxyz.gz"))


def published_alloy_model():
    return tnmlip.load(data_path("potentials/NbMoTaW-level14.mtp"), ALLOY_SPECIES)


def split(name):
    """Training and validation frames. A number means that many frames of the Mo-Nb-Ta-W set."""
    if isinstance(name, int):
        return alloy("train500" if name <= 500 else "train")[:name], alloy("valid")
    if name == "kcl-thcl4":
        return [tnmlip.read(data_path(f"kcl-thcl4/{part}.xyz.gz")) for part in ("train", "test")]
    if name in ("nak", "alloys53", "vconi"):
        return [tnmlip.read(data_path(f"{name}/{part}.extxyz.gz")) for part in ("train", "valid")]
    if name.startswith("zuo/"):
        return [tnmlip.read(data_path(f"{name}_{part}.xyz.gz")) for part in ("train", "test")]
    if name == "hea25":
        return tnmlip.read(data_path("hea25/sample.xyz.gz")), None
    files = {"3bpa": data_path("3bpa/train_300K.xyz.gz"), "oxalic-acid": polymorph_files()}
    return every_fifth(tnmlip.read(files[name]))


def polymorph_files():
    return [data_path(f"oxalic-acid/{name}.traj") for name in ("alpha", "beta")]


def every_fifth(data):
    """Four fifths to train on, and the rest."""
    held_out = [index % 5 == 4 for index in range(len(data))]
    return data[[not each for each in held_out]], data[held_out]
