"""A certificate as labelled text, for the terminal, the report and notebooks."""

from typing import TYPE_CHECKING

from cipherloop_core.display import html_table

if TYPE_CHECKING:
    from synthesis.certificate.proof import Certificate


def certificate_rows(certificate: "Certificate") -> list[tuple[str, ...]]:
    """A header, then a row for each figure, with the baseline's beside it if there is one."""
    converted = certificate.reference_change is not None
    columns = {"this controller": certificate}
    if certificate.baseline:
        columns["original" if converted else "unconstrained LQG"] = certificate.baseline
    figures = [_figures(column) for column in columns.values()]
    rows = [(label, *(column.get(label, "") for column in figures)) for label in figures[0]]
    return [("", *columns), *rows]


def _figures(c: "Certificate") -> dict[str, str]:
    figures = {
        "F is integer": "yes" if c.integer else "no",
        "order": str(c.order),
        "pole radius": f"{c.pole_radius:.6g}",
        "stable": "yes" if c.stable else "no",
    }
    if c.stable:
        figures |= {
            "peak sensitivity": f"{c.peak_sensitivity:.4g}",
            "gain margin": f"x{c.gain_margin_down:.4g} to x{c.gain_margin_up:.4g}",
            "phase margin": f"{c.phase_margin_deg:.3g} deg",
            "delay margin": f"{c.delay_margin_s:.3g} s",
            "noise gain, y to u": f"{c.noise_gain:.4g}",
        }
    if c.reference_change is not None:
        figures["reference response changed by"] = f"{c.reference_change:.1e}"
    return figures


def certificate_html(certificate: "Certificate") -> str:
    header, *rows = certificate_rows(certificate)
    return html_table(rows, header if certificate.baseline else (), certificate.warnings)
