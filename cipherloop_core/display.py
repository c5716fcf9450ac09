"""Text made safe to show: in a terminal, a plot or a page."""

import decimal
import math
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


def rounded_text(value: float, digits: int, up: bool) -> str:
    """Rounded away from what is claimed, and never to 1, which would be another claim."""
    if not math.isfinite(value) or value == 0:
        return f"{value:g}"
    if 0 < abs(1 - value) < 0.1:
        digits = min(max(digits, 2 - math.floor(math.log10(abs(1 - value)))), 16)
    context = decimal.Context(digits, decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR)
    # The last bits of a double are not part of the claim.
    return f"{float(context.create_decimal(f'{value:.{max(digits, 13)}g}')):.{digits}g}"


def radius_text(radius: float) -> str:
    """An upper bound on a pole radius, which shows as 1 only if it is."""
    return rounded_text(radius, 6, up=True)
