"""A damaged file gives a result or an `InputError` that names the field: never a crash or a hang."""

import copy
import json
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tnmlip import InputError, TnmlipWarning, limits
from tnmlip.adapter import Settings
from tnmlip_ace import ACE

BOND, EMBEDDING, FUNCTION = ("bonds", (0, 1)), ("embeddings", 1), ("functions", 1, 5)
MISSING = object()
ODD_VALUES = [None, True, -1, 0, 1, 2, 7, 0.5, 1e-320, 2**63, 1e99, 1e308, "x", [], [[]], [1, 1], {}]


def read(text):
    return ACE.read(text.encode(), "test.yace", None)


def usable(potential):
    """Every index that a kernel would follow is in range, and every table is finite."""
    potential.description.validate(potential.parameter_count)
    assert np.isfinite(potential.description.basis.constants).all()


@pytest.fixture(scope="module")
def model(make_yace):
    yace = make_yace("ChebExpCos", prehc=1, lambdahc=1)
    yace.document["deltaSplineBins"] = 0.05
    return yace.read()


@pytest.fixture(scope="module")
def text(model):
    return model[0].export(model[1])


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("elements",), ["No", "No"], "elements: expected distinct chemical symbols"),
        (("elements",), ["No"], r"bonds, \[0, 1\]: `elements` has no such"),
        (("E0",), [0], "E0: a list of 1, but the other fields call for 2"),
        (("deltaSplineBins",), 1e-9, "deltaSplineBins: it is 1e-09"),
        (("deltaSplineBins",), 3, "deltaSplineBins: it is 3"),
        (("functions",), {0: [], 1: []}, "functions: there must be one"),
        (("functions", 1), MISSING, "functions, 1: it is missing"),
        (BOND, MISSING, r"bonds, \[0, 1\]: it is missing"),
        ((*BOND, "radbasename"), "ACE.jl.base", "radbasename: 'ACE.jl.base' is not supported"),
        ((*BOND, "inner_cutoff_type"), "soft", "inner_cutoff_type: 'soft' is not supported"),
        ((*BOND, "radparameters"), [0], "radparameters: ChebPow is not defined for λ = 0"),
        ((*BOND, "radparameters"), [], "radparameters: a list of 0"),
        ((*BOND, "nradbasemax"), 5, r"line \d+, bonds, \[0, 1\], radcoefficients: .* 2 × 3 × 5"),
        ((*BOND, "lmax"), 10**6, "lmax: 1000000 is outside the range 0 to 10"),
        ((*BOND, "rcut"), "4,5", "rcut: .*decimal point"),
        ((*EMBEDDING, "npoti"), "Cubic", "npoti: 'Cubic' is not supported"),
        ((*EMBEDDING, "FS_parameters"), [1, 0], "FS_parameters: every second number is an exponent"),
        ((*EMBEDDING, "ndensity"), 2, "FS_parameters: a list of 2"),
        ((*FUNCTION, "mu0"), 0, "mu0: it is 0, but its element is 1"),
        ((*FUNCTION, "ndensity"), 2, "ndensity: it is 2, but its embedding's is 1"),
        ((*FUNCTION, "mus"), [0, 2], r"line \d+, functions, 1, mus: 2, but the elements are 0 to 1"),
        ((*FUNCTION, "mus"), [0, -1], "mus: -1"),
        ((*FUNCTION, "ns"), [0, 1], "ns: 0, but .* allows 1 to 2"),
        ((*FUNCTION, "ns"), [1, 3], "ns: 3, but .* allows 1 to 2"),
        ((*FUNCTION, "ns"), [1, 1.5], "ns: 1.5 is not a whole number"),
        ((*FUNCTION, "ls"), [3, 3], "ls: 3, but .* allows 0 to 2"),
        ((*FUNCTION, "ms_combs"), [-2, 2, 0, 0, 1, -1], "ms_combs: m = -2 is impossible for l = 1"),
        ((*FUNCTION, "ms_combs"), [1, 1, 0, 0, 1, -1], "ms_combs: .* add up to zero"),
        ((*FUNCTION, "num_ms_combs"), 2**30, "ms_combs: a list of 6"),
        ((*FUNCTION, "ctildes"), [1, "nan", 1], "ctildes: nan is outside"),
        (("functions", 1, 0, "ls"), [1], "ls: 1, but at rank 1"),
    ],
)
def test_an_inconsistent_file_names_its_field(make_yace, path, value, message):
    yace = make_yace("ChebPow")
    parent = yace.document
    for key in path[:-1]:
        parent = parent[key]
    if value is MISSING:
        del parent[path[-1]]
    else:
        parent[path[-1]] = value
    with pytest.raises(InputError, match=f"^test.yace, .*{message}"):
        yace.read()


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))
UNFIT = {
    "truncated": "",
    "B-basis": "metadata: {}\nspecies: []",
    "line 1, E0: .* not valid YAML": "E0: [1, 2",
    "tag .*python/object/apply": "E0: !!python/object/apply:print [1]",
    "line 2: E0 is given twice": "E0: [1]\nE0: [2]",
    "2 YAML documents": "E0: [1]\n---\nE0: [2]",
    "a key must be a name": "{a: b}: c",
    "names nothing": "E0: &loop [*loop]",
    "limit of 16 levels": "[" * 20 + "]" * 20,
    "nest": "[" * 100_000,
    "limit of 1000 YAML aliases": "a: &a 1\nb: [" + "*a, " * 1001 + "]",
    "limit of 20000000 YAML nodes": BOMB,
}


@pytest.mark.parametrize("message", UNFIT)
def test_unfit_yaml_is_refused(message):
    with pytest.raises(InputError, match=f"^test.yace.*{message}"):
        read(UNFIT[message])


def test_too_many_functions_are_refused(text, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BASIS_SIZE", 11)
    with pytest.raises(InputError, match="at most 11 for an element"):
        read(text)


def test_products_that_would_expand_without_end_are_refused(make_yace):
    yace, count = make_yace(), 2500
    yace["functions"][0][-1].update(rank=12, mus=[0] * 12, ns=[1] * 12, ls=[1] * 12)
    yace["functions"][0][-1].update(num_ms_combs=count, ms_combs=["MS"], ctildes=["CTILDES"])
    text = yace.text().replace("MS", "1, -1, " * 6 * count).replace("CTILDES", "1, 1, " * count)
    with pytest.raises(InputError, match="limit of 20000000 real products"):
        read(text)


def test_no_truncated_export_is_valid(text):
    ends = {match.end() for match in re.finditer("\n", text[:-1])} | set(range(0, len(text) - 1, 151))
    for end in ends:
        with pytest.raises(InputError, match=r"truncated|expected a list"):
            read(text[:end])


def test_a_foreign_file_without_its_last_lines_warns(make_yace):
    yace = make_yace()
    yace["functions"][1].pop()
    with pytest.warns(TnmlipWarning, match="those of Y stop after 11, where those of No go on to 12"):
        yace.read()


@settings(max_examples=200)
@given(st.randoms(use_true_random=True))
def test_a_mutated_file_is_usable_or_refused(text, random):
    tokens = re.split(r"([\w.+-]+)", text)
    for _ in range(random.randint(1, 2)):
        odd = random.choice([*map(str, ODD_VALUES), "", "\n", "\t", "\x07", "*a", "&a", ": ", "é", "#", "'"])
        tokens[random.randrange(len(tokens))] = random.choice([odd, random.choice(tokens)])
    with suppress(InputError):
        usable(read("".join(tokens))[0])


@settings(max_examples=300)
@given(st.randoms(use_true_random=True))
def test_mutated_settings_are_usable_or_refused(model, random):
    stored = model[0].settings()
    values, tables = json.loads(json.dumps(stored.values)), copy.deepcopy(dict(stored.tables))
    if random.random() < 0.6:
        parent, key = values, random.choice(list(values))
        while isinstance(child := parent[key], list | dict) and child and random.random() < 0.9:
            parent, key = child, random.choice(list(child) if isinstance(child, dict) else range(len(child)))
        parent[key] = random.choice(ODD_VALUES)
    elif random.random() < 0.7:
        table = tables[random.choice(list(tables))]
        table.flat[random.randrange(table.size)] = random.choice([-(2**63), -1, 0, 1, 2, 3, 2**40, 2**63 - 1])
    else:
        name = random.choice(list(tables))
        table = tables.pop(name)
        spoilt = [table[:-1], table[:0], table.ravel(), table[None], table > 0, table / 2, table.sum()]
        tables.update(random.choice([{}, *({name: np.asarray(each)} for each in spoilt)]))
    with suppress(InputError):
        usable(ACE.from_settings(model[0].species, Settings(values, tables)))
