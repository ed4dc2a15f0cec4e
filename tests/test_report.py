import base64
from dataclasses import replace
from html.parser import HTMLParser

import pytest

import tnmlip
from tnmlip.data import FrameWeights

HOSTILE = "<script>alert(1)</script><img src=x onerror=alert(2)> $\\frac$ &amp;"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text("utf-8"))
        self.pictures = {each["alt"]: each["src"] for tag, each in self.tags if tag == "img"}

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def test_the_page_is_whole_in_itself_and_has_the_errors_of_evaluate(model, alloys, tmp_path):
    data = tnmlip.Dataset([replace(alloys[0], weights=FrameWeights(0, 0, 0)), *alloys[1:]])
    tnmlip.report(model, data, tmp_path / "a.html")
    page, errors = Page(tmp_path / "a.html"), model.evaluate(data)
    assert list(page.pictures) == [
        "Parity",
        "Error bars",
        "Volumes",
        "Radial functions",
        "Dimer curves",
        "Singular values",
        "Training history",
    ]
    for source in page.pictures.values():
        assert b"<svg" in base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"))
    assert not [tag for tag, attributes in page.tags if "href" in attributes or tag == "script"]
    place = page.texts.index(f"{errors.loss:.3e}")
    expected = [errors.energy_rmse, errors.force_rmse, errors.stress_rmse]
    assert page.texts[place + 1 : place + 4] == [f"{1000 * error:.2f}" for error in expected]


def test_text_from_files_stays_text_and_the_worst_frame_leads(model, alloys, tmp_path):
    odd = replace(alloys[3], forces=alloys[3].forces + 1, tags={"config_type": HOSTILE}, origin="<b>\udcff\0")
    named = tnmlip.Model(model.potential, model.factors, {"stop": HOSTILE, "history": HOSTILE})
    tnmlip.report(named, tnmlip.Dataset([*alloys[:3], odd]), tmp_path / "a.html", title=HOSTILE)
    page = Page(tmp_path / "a.html")
    assert page.texts.count(HOSTILE) == 6  # title, heading, stop, its type's row and both lists of the worst
    assert not {"script", "b"} & {tag for tag, _ in page.tags}
    assert all(source.startswith("data:") for source in page.pictures.values())
    assert next(text for text in page.texts if text.startswith(("<b>", "structure"))) == "<b>\ufffd\ufffd"


@pytest.mark.parametrize("name", ["ace-tucker", "etn-dense"])
def test_other_potentials_and_bare_structures_have_a_page(name, request, tmp_path):
    folder = request.path.parent / "fixtures" / "format1"
    tnmlip.report(
        folder / f"{name}.tnmlip", tnmlip.read(folder / "structure.extxyz").unlabelled(), tmp_path / "a.html"
    )
    pictures = Page(tmp_path / "a.html").pictures
    assert "Parity" not in pictures
    assert {"Radial functions", "Dimer curves", "Singular values"} <= set(pictures)


def test_another_kind_of_name_is_refused(model, alloys, tmp_path):
    with pytest.raises(tnmlip.InputError, match=r"ends in \.html"):
        tnmlip.report(model, alloys, tmp_path / "model.tnmlip")
