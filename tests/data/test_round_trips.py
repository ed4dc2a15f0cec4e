"""What is written reads back, however it is saved again; and damage gives a result or our own error."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tnmlip.data import Frame, FrameWeights, read, write
from tnmlip.data.summary import summarize
from tnmlip.errors import InputError, TnmlipWarning

SUFFIXES = ["cfg", "extxyz", "json"]


@st.composite
def frames(draw):
    count = draw(st.integers(1, 3))
    numbers = st.floats(-1e3, 1e3).filter(lambda value: value == 0 or abs(value) > 1e-200)
    pbc = draw(st.tuples(*3 * [st.booleans()]))
    cell = 5 * np.eye(3) + draw(arrays(float, (3, 3), elements=st.floats(-1, 1, width=32)))
    virial = draw(st.none() | arrays(float, (3, 3), elements=numbers))
    words = st.text("aé1 \"'\\={[", max_size=6).map(str.strip)
    return Frame(
        draw(arrays(int, count, elements=st.integers(1, 118))),
        draw(arrays(float, (count, 3), elements=numbers)),
        cell * np.c_[list(pbc)],
        pbc,
        draw(st.none() | numbers),
        draw(st.none() | arrays(float, (count, 3), elements=numbers)),
        None if virial is None else virial + virial.T,
        FrameWeights(*draw(st.tuples(*3 * [st.sampled_from([1.0, 0.0, 0.1])]))),
        tags=draw(st.dictionaries(st.sampled_from(["config_type", "a b", "x=y"]), words, max_size=2)),
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("round_trips")


@pytest.fixture(scope="module")
def samples(folder, make_structures):
    tagged = [replace(frame, tags={"note": "Å"}) for frame in read(make_structures())]
    for suffix in SUFFIXES:
        write(folder / f"sample.{suffix}", tagged)
    return {suffix: (folder / f"sample.{suffix}").read_text("utf-8") for suffix in SUFFIXES}


@pytest.mark.filterwarnings("ignore:.*the likely cause")  # drawn labels obey no physics
@given(st.lists(frames(), min_size=1, max_size=3), st.sampled_from(["", ".gz", ".xz", ".bz2"]))
def test_round_trip(folder, assert_same, originals, packing):
    for suffix in SUFFIXES:
        write(folder / f"a.{suffix}{packing}", originals)
        again = read(folder / f"a.{suffix}{packing}")
        assert_same(again, originals, virial_rtol=0 if suffix == "cfg" else 1e-15)
        assert [frame.tags for frame in again] == [frame.tags for frame in originals]
    assert_same(read(read(originals).to_atoms()), originals, virial_rtol=1e-15)


def test_cfg_keeps_a_slab_open(folder, structures):
    structures[0].calc, structures[0].pbc = None, (True, False, True)
    write(folder / "slab.cfg", structures[0])
    assert read(folder / "slab.cfg")[0].pbc == (True, False, True)


SAVED_AGAIN = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "tabs": lambda text: re.sub(" +", "\t", text),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n"),
    "padding": lambda text: text.replace("\n", "  \n  "),
    "no last line end": str.rstrip,
}


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("change", SAVED_AGAIN)
def test_saving_again_changes_nothing(samples, read_text, assert_same, suffix, change):
    assert_same(read_text(SAVED_AGAIN[change](samples[suffix])), read_text(samples[suffix]))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_number_that_would_overflow_is_refused_wherever_it_stands(samples, read_text, suffix):
    text = re.sub(r', "abc": \[.*?\]', "", samples[suffix])  # unused beside "xyz"
    numbers = list(re.finditer(r"\d+\.\d+(e-\d+)?", text))
    assert len(numbers) > 60
    for number in numbers:
        with pytest.raises(InputError, match="frame"):
            read_text(text[: number.start()] + "1e308" + text[number.end() :])


WORDS = [
    "",
    " ",
    "\n",
    "0",
    "-1",
    "1e308",
    "1e-300",
    "nan",
    "9" * 30,
    "null",
    "[]",
    "{}",
    '"',
    "=",
    ":",
    "\0",
    "é",
]


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=max(150, settings().max_examples))
@given(choices=st.data())
def test_damage_gives_a_result_or_our_error(samples, read_text, suffix, choices):
    pieces = re.findall(r"[\w.+-]+|\s+|.", samples[suffix])
    for _ in range(choices.draw(st.integers(1, 3))):
        start = choices.draw(st.sampled_from(range(len(pieces))))
        length = choices.draw(st.sampled_from([1, 1, 1, 0, 5, 1000]))
        pieces[start : start + length] = [choices.draw(st.sampled_from(WORDS) | st.sampled_from(pieces))]
    with warnings.catch_warnings(action="ignore", category=TnmlipWarning), suppress(InputError):
        summarize(read_text("".join(pieces), name=f"damaged.{suffix}"))
