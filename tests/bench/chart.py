"""Draws how far each figure is from its target, as an SVG."""

import math
from statistics import median
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from report import Row

LINE, TOP, WIDTH = 20, 64, 1100
NAMES_END, TARGET_AT, FIGURES_AT = 530, 650, 880
PIXELS_PER_DOUBLING = 50
MARGINS = (0.25, 0.5, 1, 2, 4, 8, 16)
MET, MISSED, INK, GRID = "#2a7f62", "#c2410c", "#1f2937", "#d1d5db"


def _place(margin: float) -> float:
    return round(TARGET_AT + PIXELS_PER_DOUBLING * math.log2(min(max(margin, MARGINS[0]), MARGINS[-1])), 1)


def _add(parent: Element, tag: str, text: str | None = None, **attributes: object) -> None:
    element = SubElement(parent, tag, {name.replace("_", "-"): str(value) for name, value in attributes.items()})
    element.text = text


def draw(rows: list[Row]) -> str:
    """A bar is the median and a line is the range. A target of zero has no scale, and is left out."""
    drawn = [(row, row.target) for row in rows if row.target and row.target.value]
    bottom = TOP + LINE * len(drawn)
    frame = {"viewBox": f"0 0 {WIDTH} {bottom + LINE}", "font-family": "sans-serif", "font-size": "12", "fill": INK}
    svg = Element("svg", {"xmlns": "http://www.w3.org/2000/svg", "role": "img", **frame})
    title = "How many times better than its target each figure is"
    _add(svg, "title", title)
    _add(svg, "rect", width="100%", height="100%", fill="white")
    _add(svg, "text", title, x=WIDTH / 2, y=24, text_anchor="middle", font_size=16)
    for margin in MARGINS:
        x, label = _place(margin), "target" if margin == 1 else f"{margin:g}" + "+" * (margin == MARGINS[-1])
        _add(svg, "line", x1=x, x2=x, y1=TOP - 4, y2=bottom, stroke=INK if margin == 1 else GRID)
        _add(svg, "text", label, x=x, y=TOP - 10, text_anchor="middle")
    for n, (row, target) in enumerate(drawn):
        y, places = TOP + LINE * n + LINE // 2, [_place(target.margin(figure)) for figure in row.figures]
        left, right = sorted((TARGET_AT, _place(target.margin(median(row.figures)))))
        colour, verdict = (MISSED, ": missed") if row.is_missed else (MET, "")
        _add(svg, "text", row.name, x=NAMES_END, y=y + 4, text_anchor="end")
        _add(svg, "rect", x=left, y=y - 6, width=round(max(right - left, 1), 1), height=12, fill=colour)
        _add(svg, "line", x1=min(places), x2=max(places), y1=y, y2=y, stroke=INK)
        _add(svg, "text", f"{row.result} ({row.goal}){verdict}", x=FIGURES_AT, y=y + 4)
    indent(svg)
    return tostring(svg, encoding="unicode") + "\n"
