"""The figures' font, and others for the characters that it lacks."""

import atexit
import contextlib
import shutil
import tempfile
from functools import cache
from pathlib import Path

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

FONT, LEAN = "DejaVu Sans", "DejaVu Sans, Latin only"
_COMMON = [*range(0x20, 0x100), *map(ord, "–—…−×←→≤≥ψ†")]


@cache
def families() -> list[str]:
    """FONT, after a small copy of it. Embedding the whole font takes a third of the time of a PDF."""
    from fontTools import subset

    folder = Path(tempfile.mkdtemp(prefix="simstudy-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    options = subset.Options(layout_features=[], legacy_kern=True, name_IDs=["*"], notdef_outline=True)
    options.drop_tables += ["GSUB", "GPOS", "GDEF", "MATH", "FFTM"]
    for weight in (400, 700):
        whole = font_manager.findfont(font_manager.FontProperties(family=[FONT], weight=weight))
        cutter = subset.Subsetter(options)
        path = str(folder / f"{weight}.ttf")
        cutter.populate(unicodes=_COMMON)
        with subset.load_font(str(whole), options) as font:
            cutter.subset(font)
            font.save(path)
        font_manager.fontManager.ttflist.append(
            font_manager.FontEntry(path, name=LEAN, weight=weight, size="scalable")
        )
    return [LEAN, FONT]


_fallbacks: dict[str, None] = {}  # the installed fonts that labels have needed


@cache
def font_for(character: str) -> str | None:
    """An installed font that has the character. Without one it is written as its code point, not as a box."""
    if ord(character) in _COMMON:
        return FONT
    fonts = font_manager.fontManager.ttflist
    upright = (font for font in fonts if font.style == "normal" and "Last Resort" not in font.name)
    for font in sorted(upright, key=_preference):
        with contextlib.suppress(OSError, RuntimeError):
            if font_manager.get_font(font.fname).get_char_index(ord(character)):
                _fallbacks[font.name] = None
                return font.name
    return None


def _preference(font: font_manager.FontEntry) -> tuple[bool, bool, bool, str]:
    """Our font comes first, then those already in use, and then other sans serifs."""
    return font.name != FONT, font.name not in _fallbacks, "Sans" not in font.name, font.name


def with_fonts(figure: Figure) -> Figure:
    """Let each text fall back on the fonts that its characters need."""
    if set(_fallbacks) - {FONT}:
        names = list(dict.fromkeys([*families(), *_fallbacks]))
        for text in figure.findobj(Text):
            text.set_fontfamily(names)
    return figure
