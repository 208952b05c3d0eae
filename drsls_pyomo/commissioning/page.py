"""One HTML page that needs no other file. Every piece of text goes through `escape`."""

import base64
import io
import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from matplotlib.figure import Figure

_DPI = 110
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 60rem; margin: auto;
       padding: 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.5rem; }
h2 { font-size: 1.2rem; border-bottom: 1px solid #ccc; margin-top: 2rem; break-after: avoid; }
img { max-width: 100%; break-inside: avoid; }
.table { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: 0.2rem 0.8rem 0.2rem 0; border-bottom: 1px solid #ddd; vertical-align: top; }
tr, li, .verdict { break-inside: avoid; }
.verdict { border-left: 6px solid #009e73; background: #f0f8f5; padding: 0.3rem 1rem; }
.verdict.flagged { border-color: #d55e00; background: #fcf3ec; }
.verdict > p:first-child { font-size: 1.15rem; font-weight: 600; }
@media print { body { font-size: 11pt; max-width: none; } .table { overflow: visible; } img { max-height: 18cm; } }
"""


def number(value: float) -> str:
    return "" if math.isnan(value) else "runs away" if math.isinf(value) else f"{float(f'{value:.3g}'):g}"


def _cell(value: Any) -> str:
    return escape(number(value) if isinstance(value, float) else "" if value is None else str(value))


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def bullets(lead: str, items: Iterable[str]) -> str:
    listed = "".join(f"<li>{escape(item)}</li>" for item in dict.fromkeys(items))
    return f"{paragraph(lead) if lead else ''}<ul>{listed}</ul>" if listed else ""


def table(rows: Iterable[Sequence[Any]], headers: Sequence[str]) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in headers)
    body = "".join(f"<tr>{''.join(f'<td>{_cell(value)}</td>' for value in row)}</tr>" for row in rows)
    return f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>' * bool(body)


def picture(figure: Figure, description: str) -> str:
    figure.savefig(stream := io.BytesIO(), format="png", dpi=_DPI)
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}">'
    )


def section(title: str, *parts: str) -> str:
    return "\n".join([f"<section><h2>{escape(title)}</h2>", *filter(None, parts), "</section>"])


def page(title: str, headline: str, reasons: Sequence[str], is_flagged: bool, sections: Iterable[str]) -> str:
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">',
            f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>",
            f'<div class="verdict{" flagged" * is_flagged}">{paragraph(headline)}{bullets("", reasons)}</div>',
            *sections,
            "</body></html>\n",
        ]
    )
