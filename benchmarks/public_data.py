"""The public data that the benchmarks use, found through `TNMLIP_DATA`."""

import os
import sys
from pathlib import Path

from study import Study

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
    if name in ("nak", "alloys53", "vconi", "mosi2n4"):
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


SMALL_SETS = {
    "alloy100": ("monbtaw/train100.extxyz.gz", "monbtaw/valid.extxyz.gz", 1),
    "alloy500": ("monbtaw/train500.extxyz.gz", "monbtaw/valid.extxyz.gz", 1),
    "vconi": ("vconi/train.extxyz.gz", "vconi/valid.extxyz.gz", 1),
    "Si": ("zuo/Si_train.xyz.gz", "zuo/Si_test.xyz.gz", 2),
    "Mo": ("zuo/Mo_train.xyz.gz", "zuo/Mo_test.xyz.gz", 2),
    "mosi2n4": ("mosi2n4/train.extxyz.gz", "mosi2n4/valid.extxyz.gz", 1),
    "llzo": ("llzo/train.extxyz.gz", "llzo/valid.extxyz.gz", 9),
    "melt": ("kcl-thcl4/train.xyz.gz", "kcl-thcl4/test.xyz.gz", 6),
    "water": ("water/train.extxyz.gz", "water/valid.extxyz.gz", 5),
    "formate": ("formate/train.extxyz.gz", "formate/valid.extxyz.gz", 4),
    "3bpa": ("3bpa/train_300K.xyz.gz", 10, 4),
    "oxalic": ("oxalic-acid/alpha.traj", 4, 2),
}
"""The training file; the validation file, or a stride through the first from its second frame; and its stride."""


def small_set(name):
    """Training frames, validation frames, and the fit's options. The melt's last three frames are lone atoms."""
    first, second, stride = SMALL_SETS[name]
    train = tnmlip.read(data_path(first))
    valid = train[1::second] if isinstance(second, int) else tnmlip.read(data_path(second))
    return (
        (train[:-3:stride], valid, {"stress_weight": 0}) if name == "melt" else (train[::stride], valid, {})
    )


def default_model(folder, name, seed):
    train, valid, options = small_set(name)
    return Study(folder, train, valid, **options).model(seed=seed)
