"""report.html: one file with its pictures and style inside, no script, and nothing to fetch."""

import base64
import itertools
import re
import struct
from collections.abc import Iterator, Sequence
from html import escape
from importlib import resources

from postrisk_mpi.report import words
from postrisk_mpi.report.parts import (
    Cell,
    FirstPage,
    Gallery,
    Opening,
    PageSection,
    PageTable,
    Panel,
    Verdict,
)

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_DATE = re.compile(r"\d{4}-\d\d-\d\d")  # marked, so that no line ends within one
_APPENDIX = (
    "These pages are for checking the calculation and for repeating it. The decision does not need them."
)


def _tag(name: str, text: str, kind: str = "") -> str:
    """Return the text, escaped, as an element of the class `kind`. Only a table's cells may be empty."""
    attribute = f' class="{kind}"' if kind else ""
    content = _DATE.sub(r'<span class="date">\g<0></span>', escape(text))
    return f"<{name}{attribute}>{content}</{name}>" if text or name in ("td", "th") else ""


def _list(texts: Sequence[str]) -> str:
    return f"<ul>{''.join(_tag('li', text) for text in texts)}</ul>"


def _cell(value: Cell) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    return value if isinstance(value, str) else "" if value is None else words.number(value)


def _table(table: PageTable) -> Iterator[str]:
    kind = f"numbers text-{table.text_columns}" if table.header else "facts"
    yield f'<div class="table"><table class="{kind}">'
    if table.header:
        yield f"<thead><tr>{''.join(_tag('th', name) for name in table.header)}</tr></thead>"
    yield from (f"<tr>{''.join(_tag('td', _cell(value)) for value in row)}</tr>" for row in table.rows)
    yield f"</table></div>{_tag('p', table.caption, 'note')}"


def _image(panel: Panel) -> str:
    width, height = struct.unpack(">II", panel.png[16:24])
    source = f"data:image/png;base64,{base64.b64encode(panel.png).decode()}"
    size = f'width="{width * 3 // 5}" height="{height * 3 // 5}"'
    return f'<img alt="{escape(panel.title)}" {size} src="{source}">'


def _gallery(gallery: Gallery, number: int) -> Iterator[str]:
    count = len(gallery.panels)
    across = gallery.across or (2 if count == 4 else min(count, 3))
    yield f'<figure><div class="panels across-{across}">'
    yield from map(_image, gallery.panels)
    yield f"</div><figcaption><b>Figure {number}.</b> {escape(gallery.caption)}</figcaption></figure>"


def _answer(opening: Opening) -> Iterator[str]:
    yield '<div class="answer">'
    for statement in opening.statements:
        yield f'<p class="statement">{escape(statement.before)} {_tag("strong", statement.figure)}.</p>'
        yield _tag("p", statement.details, "details")
    yield "</div>"


def _verdict(verdict: Verdict, warnings: Sequence[str]) -> Iterator[str]:
    yield f'<div class="verdict {verdict.grade}">'
    yield f"<p>{_tag('strong', verdict.headline)} {escape(verdict.reason)}</p>"
    if warnings:
        yield _list(warnings)
    yield "</div>"


def _first_page(page: FirstPage) -> Iterator[str]:
    opening = page.answer
    yield _tag("p", opening.unfinished or "", "unfinished")
    yield _tag("p", page.question, "question")
    boxes = [_answer(opening), _verdict(page.verdict, opening.warnings)]
    # A figure that must not be used is read only after the warning.
    yield from itertools.chain(*(reversed(boxes) if page.verdict.grade == "bad" else boxes))
    if page.other_forecasts:
        yield "<h2>The other forecasts of this run</h2>"
        yield _list(page.other_forecasts)
    yield '<div class="beside"><div><h2>What it rests on</h2><ul>'
    yield from (_tag("li", text) for text in page.assumptions)
    yield f"</ul>{_tag('p', opening.scope, 'note')}</div>"
    if page.picture:
        yield f"<figure>{_image(page.picture.panels[0])}{_tag('figcaption', page.picture.caption)}</figure>"
    yield "</div>"
    if page.advice:
        yield f'<div class="advice">{_tag("h2", page.advice.title)}<ul>'
        for heading, text in page.advice.findings.items():
            yield f"<li>{_tag('b', f'{heading}.')} {_tag('span', text)}</li>"
        yield "</ul></div>"


def render(title: str, subtitle: str, first: FirstPage, sections: Sequence[PageSection]) -> str:
    """Return the whole page. Sections keep their order, with those of the appendix last."""
    style = resources.files("postrisk_mpi.report").joinpath("style.css").read_text(encoding="utf-8")
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        _tag("title", f"{title}: {subtitle}"),
        f"<style>\n{style}</style>\n</head>\n<body>\n<main>",
        f'<div class="first-page"><header>{_tag("h1", title)}{_tag("p", subtitle)}</header>',
        *_first_page(first),
        "</div>",
    ]
    numbers = itertools.count(1)
    appendix = [section for section in sections if section.in_appendix]
    for section in sorted(sections, key=lambda section: section.in_appendix):
        if appendix and section is appendix[0]:
            lines += [_tag("h1", "Appendix", "appendix"), _tag("p", _APPENDIX)]
        lines.append(f"<section>{_tag('h2', section.title)}")
        for part in section.parts:
            if isinstance(part, str):
                lines.append(_tag("p", part))
            elif isinstance(part, PageTable):
                lines += _table(part)
            elif isinstance(part, Gallery):
                lines += _gallery(part, next(numbers))
        lines.append("</section>")
    return "\n".join([*filter(None, lines), "</main>\n</body>\n</html>\n"])
