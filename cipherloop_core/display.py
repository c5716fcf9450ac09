"""Text made safe to show: in a terminal, a plot or a page."""

from collections.abc import Iterable, Sequence
from html import escape


def printable(text: str) -> str:
    """Names from users' files must not be able to drive a terminal or break a font."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def html_text(text: str) -> str:
    return escape(printable(text))


def html_table(
    rows: Iterable[Sequence[str]], header: Sequence[str] = (), notes: Iterable[str] = ()
) -> str:
    """Each row's first cell is its label. `notes` follow as paragraphs."""

    def cell(tag: str, text: str) -> str:
        return f'<{tag} style="text-align:left">{html_text(text)}</{tag}>'

    lines = ["".join(cell("th", text) for text in header)] if header else []
    lines += [
        cell("th", label) + "".join(cell("td", text) for text in rest) for label, *rest in rows
    ]
    table = "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"
    return table + html_notes(notes)


def html_notes(notes: Iterable[str]) -> str:
    return "".join(
        f'<p class="note">{html_text(note[:1].upper() + note[1:])}</p>' for note in notes
    )
