"""HTML in which nothing from a user's table can be anything but text."""

import base64
import html
import io
import math
from collections.abc import Iterable, Sequence

import matplotlib
from matplotlib.figure import Figure


class Html(str):
    """Markup that is ready for the page. Any other string is escaped."""


def join(*children: object) -> Html:
    return Html("".join(child if isinstance(child, Html) else html.escape(str(child)) for child in children))


def tag(name: str, /, *children: object, **attributes: str) -> Html:
    """An element. Write the attribute `class` as `class_`."""
    written = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{written}>" + ("" if name == "img" else f"{join(*children)}</{name}>"))


def section(title: str, *children: object) -> Html:
    return join(tag("section", tag("h2", title), *children), "\n")


def bullets(items: Sequence[str]) -> Html:
    return tag("ul", *(tag("li", item) for item in items)) if items else Html()


def table(header: Sequence[object], rows: Iterable[Sequence[object]], kind: str = "numbers") -> Html:
    head = tag("thead", tag("tr", *(tag("th", cell) for cell in header)))
    body = (join(tag("tr", *(tag("td", cell) for cell in row)), "\n") for row in rows)
    return tag("div", tag("table", head, tag("tbody", *body), class_=kind), class_="scroll")


def image(figure: Figure, description: str) -> Html:
    """An SVG whose labels the browser sets, in any script. Inside <img> it can neither run nor fetch."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "inclusive_vi"}):
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return tag("img", src=source, alt=description)


def number(value: float | None, precision: float | None = None) -> str:
    """To the second significant digit of `precision`, or else to three digits of its own."""
    if value is None or math.isnan(value):
        return "n/a"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if not (precision and math.isfinite(precision)):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.3g}"
    decimals = 1 - math.floor(math.log10(precision))
    if decimals > 7 or abs(value) >= 1e12:
        digits = decimals + math.floor(math.log10(abs(value) or precision))
        return f"{value:.{min(max(digits, 1), 12)}e}"
    return f"{value:z,.{max(decimals, 0)}f}"
