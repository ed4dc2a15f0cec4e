"""HTML in which all text stays text."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from html import escape

import matplotlib
from matplotlib.figure import Figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff }
body { max-width: 68em; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.6em; overflow-wrap: anywhere }
h2 { font-size: 1.2em; margin-top: 2em; border-bottom: 1px solid #d0d7de }
p { color: #4a5461 }
img { max-width: 100% }
.wide { overflow-x: auto; margin: 1em 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15em .7em; text-align: right; vertical-align: top }
thead th { border-bottom: 1px solid #8c959f; white-space: nowrap }
tbody tr:nth-child(even) { background: #f4f6f8 }
.text { text-align: left; overflow-wrap: break-word; max-width: 40em }
"""


def document(title: str, parts: Iterable[str]) -> str:
    """A page that can load nothing and run nothing. `parts` come from the functions below."""
    head = (
        '<meta charset="utf-8">\n<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"{element('title', title)}\n<style>{_STYLE}</style>"
    )
    body = "\n".join([element("h1", title), *parts])
    return f'<!DOCTYPE html>\n<html lang="en">\n<head>\n{head}\n</head>\n<body>\n{body}\n</body>\n</html>\n'


def element(name: str, text: object, *, is_text: bool = False) -> str:
    shown = "".join(each if each.isprintable() else "\N{REPLACEMENT CHARACTER}" for each in str(text))
    attributes = ' class="text"' if is_text else ""
    return f"<{name}{attributes}>{escape(shown)}</{name}>"


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], *, left: int = 1) -> str:
    """The first `left` columns are text, and the others numbers. One that is all "-" is left out."""
    rows = list(rows)
    if not rows:
        return ""
    filled = [any(cell != "-" for cell in column) for column in zip(*rows, strict=True)]

    def line(cells: Sequence[object], name: str) -> str:
        parts = (element(name, cell, is_text=k < left) for k, cell in enumerate(cells) if filled[k])
        return f"<tr>{''.join(parts)}</tr>\n"

    head = f"<thead>{line(headings, 'th')}</thead>" if headings else ""
    body = "".join(line(row, "td") for row in rows)
    return f'<div class="wide"><table>{head}<tbody>\n{body}</tbody></table></div>'


def shown(figure: Figure | None, heading: str, note: str) -> Iterator[str]:
    """A section with a picture, if there is one."""
    if figure is not None:
        yield from (element("h2", heading), element("p", note), picture(figure, heading))


def picture(figure: Figure, description: str) -> str:
    """As an image, so that the SVG has no part in the page."""
    with matplotlib.rc_context({"svg.hashsalt": "tnmlip", "svg.image_inline": True}):
        figure.savefig(content := io.BytesIO(), format="svg", dpi=150, metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="{source}">'
