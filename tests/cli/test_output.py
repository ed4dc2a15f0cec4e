import pytest

from tnmlip.cli.output import describe_format


@pytest.mark.parametrize(
    ("method", "ranks", "words"),
    [
        ("dense", "", "dense"),
        ("ima,jna->ijmn", "2", "a network of 2 small arrays, of rank 2"),
        ("mf+sparse", "1,18", "a product of two matrices plus a sparse array, of rank 1,18"),
    ],
)
def test_a_format_is_named_in_words(method, ranks, words):
    assert describe_format(method, ranks) == words
