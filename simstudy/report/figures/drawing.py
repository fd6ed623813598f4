"""Draw a report's figures, on every CPU."""

import gc
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed
from matplotlib.figure import Figure

from estimators.formatting.style import save
from simstudy.processes import workers_tied_to_this_process

FIGURE_SETS = ("all", "main", "none")
WORTH_WORKERS = 8  # figures, since a worker takes as long to start as a few do to draw


@dataclass
class Picture:
    """`png` is filled in by `Pictures.draw`, and stays None if there was nothing to draw."""

    caption: str
    is_main: bool = False
    png: bytes | None = None


class Pictures:
    """Figures are first added, and then drawn all at once. `wanted` is one of `FIGURE_SETS`."""

    def __init__(self, folder: Path, wanted: str, titles: bool) -> None:
        self.wanted = wanted
        self.titles = titles
        self.folder = folder.resolve()
        self.pictures: list[Picture] = []
        self.calls: list[Any] = []

    def add(
        self,
        name: str,
        caption: str,
        plot: Callable[[], Figure | None],
        is_main: bool = False,
        dpi: int = 200,
    ) -> list[Picture]:
        """A list with the picture, or an empty list if it is not wanted."""
        if self.wanted != "all" and not (is_main and self.wanted == "main"):
            return []
        file_name = re.sub(r"[^\w.+=-]", "_", name)
        self.calls.append(delayed(_draw)(plot, self.folder, file_name, dpi, titles=self.titles))
        self.pictures.append(Picture(caption, is_main))
        return self.pictures[-1:]

    def draw(self) -> None:
        workers = -1 if len(self.calls) >= WORTH_WORKERS else 1
        with workers_tied_to_this_process():
            pngs = Parallel(workers, batch_size=1, max_nbytes=None)(self.calls)
        for picture, png in zip(self.pictures, pngs, strict=True):
            picture.png = png


def _draw(plot: Callable[[], Figure | None], folder: Path, name: str, dpi: int, titles: bool) -> bytes | None:
    """A figure is many small objects, which the garbage collector would go through again and again."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        figure = plot()
        if figure is None:
            return None
        if not titles:
            figure.suptitle("", in_layout=False)
        return save(figure, folder, name, dpi).read_bytes()
    finally:
        if collecting:
            gc.enable()
