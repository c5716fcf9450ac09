"""The frame of a report: one file with no script, that loads nothing."""

from collections.abc import Callable
from importlib import resources

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cipherloop_core.display import html_text
from encrypted_runtime.simulation.plots import html_image

_PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
<title>{name}: encrypted control report</title>
<style>{style}</style>
</head>
<body><main>
<h1>{name}</h1>
<p class="lead">{lead}</p>
{body}
<footer>Made by cipherloop. This page shows decrypted signals: keep it away from whoever runs the
server.</footer>
</main></body>
</html>
"""


def page(name: str, lead: str, sections: list[str]) -> str:
    style = resources.files("scenarios.report").joinpath("report.css").read_text()
    return _PAGE.format(
        name=html_text(name), lead=html_text(lead), style=style, body="\n".join(sections)
    )


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def section(title: str, lead: str, *parts: str) -> str:
    cells = "".join(f"<div>{part}</div>" for part in parts)
    return f'<h2>{title}</h2><p class="lead">{lead}</p><div class="grid">{cells}</div>'


def panel(draw: Callable[[Axes], None], description: str) -> str:
    """A figure for each plot, small enough to read on a phone."""
    figure = Figure(figsize=(4.8, 3.1), layout="constrained", dpi=170)
    draw(figure.subplots())
    return html_image(figure, description)
