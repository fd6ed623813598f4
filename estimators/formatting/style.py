"""One look for every figure. Nothing here touches pyplot or a user's own matplotlib settings."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.artist import setp
from matplotlib.figure import Figure
from PIL import Image

from estimators.files import write_atomically
from estimators.formatting.fonts import families, font_for, with_fonts

PAGE_WIDTH = 7.1  # inches: a journal's two columns

# Okabe and Ito's palette, for colour blindness. Colour is never the only cue, for greyscale.
BLACK, GREY, ORANGE, SKY, GREEN = "#000000", "#767676", "#E69F00", "#56B4E9", "#009E73"
BLUE, VERMILION, PURPLE = "#0072B2", "#D55E00", "#CC79A7"
COLOURS = {
    "black": BLACK,
    "grey": GREY,
    "orange": ORANGE,
    "sky": SKY,
    "green": GREEN,
    "blue": BLUE,
    "vermilion": VERMILION,
    "purple": PURPLE,
    "brown": "#8C510A",
    "teal": "#005F5F",
    "wine": "#882255",
}

_SETTINGS: Any = {
    "text.parse_math": False,  # a $ in a label from the data stays a $
    "text.hinting": "no_hinting",  # so that text is as wide at any resolution as when it was laid out
    "font.size": 7.5,
    "axes.titlesize": 8,
    "axes.titley": 1.0,  # which spares measuring the axes for each title
    "figure.titlesize": 9,
    "figure.labelsize": 8,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "pdf.fonttype": 42,  # journals ask for embedded TrueType
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Our settings, as a context or a decorator."""
    with matplotlib.style.context(["default", _SETTINGS, {"font.family": families()}]):
        yield


def shorten(text: object, limit: int = 40) -> str:
    """One line that a figure can show. A long one loses its middle, since labels often differ at the end."""
    line = " ".join(str(text).split())
    if len(line) > limit:
        line = line[: limit - 1 - limit // 3] + "…" + line[-(limit // 3) :]
    return "".join(c if font_for(c) else f"[{ord(c):X}]" for c in line)


@styled()
def render(figure: Figure, kind: str, dpi: int = 300) -> bytes:
    """A "png", or a "pdf" without a date, so that equal figures are equal files."""
    layout = figure.get_layout_engine()
    if layout is not None:
        _lay_out(with_fonts(figure), layout)
    buffer = io.BytesIO()
    if kind == "pdf":
        figure.savefig(buffer, format=kind, dpi=dpi, metadata={"CreationDate": None})
        return buffer.getvalue()
    figure.savefig(buffer, format="rgba", dpi=dpi)
    pixels = buffer.getvalue()
    width = int(figure.get_figwidth() * dpi)
    height = len(pixels) // (4 * width)
    image = Image.frombytes("RGBA", (width, height), pixels).convert("RGB")
    png = io.BytesIO()
    image.save(png, "png", dpi=(dpi, dpi), compress_level=3)
    return png.getvalue()


def _lay_out(figure: Figure, layout: Any) -> None:
    """Once, where matplotlib would do it for each format and then draw each format twice."""
    bare: Any = []
    for ax in figure.axes:
        for part in (ax.patch, *ax.spines.values(), *ax.lines):
            part.set_in_layout(False)
        for axis in (ax.xaxis, ax.yaxis):
            if axis.get_label_text():
                continue
            axis.set_label_coords(0.5, 0.5)  # or every tick is measured again to place the empty label
            ticks = axis.get_major_ticks()
            labelled = any(tick.label1.get_visible() or tick.label2.get_visible() for tick in ticks)
            if axis.get_visible() and not labelled:
                bare.append(axis)
    setp(bare, visible=False)  # which spares measuring them
    layout.execute(figure)
    setp(bare, visible=True)
    with matplotlib.rc_context({"figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)


def save(figure: Figure, folder: Path, name: str, dpi: int = 300) -> Path:
    """Write `name`.pdf and `name`.png, and return the second."""
    for kind in ("pdf", "png"):
        write_atomically(folder / f"{name}.{kind}", render(figure, kind, dpi))
    return folder / f"{name}.png"
