"""The parts of a page that holds its pictures, runs no script and fetches nothing. All text is escaped."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem }
h1, h2, p { overflow-wrap: break-word }
h2 { font-size: 1.2rem; margin: 2rem 0 .5rem }
.verdict { border-left: 4px solid #1f77b4; background: #f2f6fa; padding: .1rem 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .5rem 0 }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.5rem .25rem 0; border-bottom: 1px solid #dde2e8 }
img { display: block; max-width: 100%; margin: 1rem 0 }
"""


def document(title: str, verdict: Iterable[str], sections: Mapping[str, str]) -> str:
    """A whole page. `sections` hold markup by their headings, and empty ones are left out."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{escape(title)}</h1>",
        f'<div class="verdict">{paragraphs(verdict)}</div>',
        *(f"<h2>{escape(heading)}</h2>\n{body}" for heading, body in sections.items() if body),
        "</body>\n</html>\n",
    ]
    return "\n".join(lines)


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    head = _row("th", header) if header else ""
    body = "".join(_row("td", row) for row in rows)
    return f"<table>\n{head}{body}</table>\n"


def _row(tag: str, cells: Sequence[object]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>\n"


def paragraphs(texts: Iterable[str]) -> str:
    return "".join(f"<p>{escape(text)}</p>\n" for text in texts)


def picture(png: bytes, description: str) -> str:
    encoded = base64.b64encode(png).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">\n'
