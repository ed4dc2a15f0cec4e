import json

import numpy as np
import pytest

from tnmlip.errors import InputError

DOCUMENT = {
    "structure": {
        "lattice": {"matrix": [[4, 0, 0], [1, 5, 0], [0, 0, 6]]},
        "sites": [{"species": [{"element": "Mo", "occu": 1}], "abc": [0.5, 0.5, 0.5], "xyz": [2.5, 2.5, 3]}],
    },
    "num_atoms": 1,
    "group": "bulk",
    "outputs": {"energy": -7.5, "forces": [[0.1, 0.2, 0.3]], "stress": [1, 2, 3, 6, 4, 5]},
}
LINE = json.dumps(DOCUMENT)


def test_values(read_text):
    (frame,) = read_text(f"[{LINE}]")
    assert (frame.numbers.tolist(), frame.positions.tolist()) == ([42], [[2.5, 2.5, 3]])
    assert (frame.energy, frame.forces.tolist(), frame.tags) == (
        -7.5,
        [[0.1, 0.2, 0.3]],
        {"group": "bulk", "config_type": "bulk"},
    )
    kilobars = np.array([[1, 6, 5], [6, 2, 4], [5, 4, 3]])
    np.testing.assert_allclose(frame.virial, 120 * kilobars / 1602.1766, rtol=1e-7)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (LINE, {}),
        (LINE.replace('"stress"', '"virial_stress"'), {}),
        (LINE.replace('"stress"', '"pressure"'), {"stress_key": "pressure"}),
        (LINE.replace('"stress"', '"REF_stress"'), {}),
        (LINE.replace('"Mo"', '" MO"').replace('atoms": 1', 'atoms": "1"'), {}),
        (LINE.replace('"xyz"', '"other"'), {}),
    ],
)
def test_other_layouts_give_the_same_frames(read_text, assert_same, text, options):
    assert_same(read_text(f"{text}\n{text}\n", **options), read_text(f"[{LINE}, {LINE}]"))


def test_null_is_a_missing_label(read_text):
    assert read_text(LINE.replace("-7.5", "null"))[0].energy is None


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("}}", "}", r"line 2, column \d+: the JSON is invalid"),
        ('"num_atoms": 1', '"num_atoms": 2', "frame 2: num_atoms"),
        ('"occu": 1', '"occu": 0.5', "frame 2, site 1: .*partly occupied"),
        ('"Mo"', '"Xx"', "frame 2, site 1: .*not an element"),
        ('"matrix"', '"rows"', "frame 2: .*'matrix'"),
        ("-7.5", "NaN", "frame 2: .*non-finite"),
        ("-7.5", "true", "frame 2: energy"),
        ("-7.5", '-7.5, "energy": -8', "two values for 'energy'"),
        ("0.2", "null", "frame 2: forces"),
        ("[[0.1, 0.2, 0.3]]", "[[0.1], [0.2], [0.3]]", "frame 2: the shape of forces"),
        pytest.param("-7.5", "[" * 100_000, "nested too deeply", id="deep"),
    ],
)
def test_damage_is_refused_with_its_place(read_text, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read_text(f"[{LINE},\n{LINE.replace(old, new)}]")
