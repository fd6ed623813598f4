"""One look for every figure. Nothing here touches pyplot or a user's own matplotlib settings."""

import contextlib
import io
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

from estimators.files import write_atomically

FONT = "DejaVu Sans"
PAGE_WIDTH = 7.1  # inches: a journal's two columns

# Okabe and Ito's palette, for colour blindness. Colour is never the only cue, for greyscale.
BLACK, GREY, ORANGE, SKY, GREEN = "#000000", "#767676", "#E69F00", "#56B4E9", "#009E73"
BLUE, VERMILION, PURPLE = "#0072B2", "#D55E00", "#CC79A7"
COLOURS = {"black": BLACK, "grey": GREY, "orange": ORANGE, "sky": SKY, "green": GREEN, "blue": BLUE}
COLOURS |= {"vermilion": VERMILION, "purple": PURPLE, "brown": "#8C510A", "teal": "#005F5F"}

_SETTINGS: Any = {
    "text.parse_math": False,  # a $ in a label from the data stays a $
    "font.size": 7.5,
    "axes.titlesize": 8,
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
    with matplotlib.style.context(["default", _SETTINGS]):
        yield


def shorten(text: object, limit: int = 40) -> str:
    """One line that a figure can show. A long one loses its middle, since labels often differ at the end."""
    line = " ".join(str(text).split())
    if len(line) > limit:
        line = line[: limit - 1 - limit // 3] + "…" + line[-(limit // 3) :]
    return "".join(c if _font_for(c) else f"[{ord(c):X}]" for c in line)


_fallbacks: dict[str, None] = {}  # the installed fonts that labels have needed


@cache
def _font_for(character: str) -> str | None:
    """An installed font that has the character. Without one it is written as its code point, not as a box."""
    fonts = font_manager.fontManager.ttflist
    upright = (font for font in fonts if font.style == "normal" and "Last Resort" not in font.name)
    for font in sorted(
        upright,
        key=lambda font: (font.name != FONT, font.name not in _fallbacks, "Sans" not in font.name, font.name),
    ):
        with contextlib.suppress(OSError, RuntimeError):
            if font_manager.get_font(font.fname).get_char_index(ord(character)):
                _fallbacks[font.name] = None
                return font.name
    return None


def with_fonts(figure: Figure) -> Figure:
    """Let each text fall back on the fonts that its characters need."""
    for text in figure.findobj(Text) if set(_fallbacks) - {FONT} else ():
        text.set_fontfamily(list(dict.fromkeys([FONT, *_fallbacks])))
    return figure


@styled()
def render(figure: Figure, kind: str, dpi: int = 300) -> bytes:
    """A "pdf" without a date, so that equal figures are equal files, or a "png" of 128 colours."""
    buffer = io.BytesIO()
    with_fonts(figure).savefig(
        buffer, format=kind, dpi=dpi, metadata={"CreationDate": None} if kind == "pdf" else {}
    )
    figure.set_layout_engine("none")  # laid out once, which halves the time of the next format
    if kind == "png":
        image, buffer = Image.open(buffer).convert("RGB"), io.BytesIO()
        palette = image.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        palette.save(buffer, "png", dpi=(dpi, dpi))
    return buffer.getvalue()


def save(figure: Figure, folder: Path, name: str, dpi: int = 300) -> Path:
    """Write `name`.pdf and `name`.png, and return the second."""
    for kind in ("pdf", "png"):
        write_atomically(folder / f"{name}.{kind}", render(figure, kind, dpi))
    return folder / f"{name}.png"
