"""The look that all plots share, and their conversion to pictures. No global setting is changed."""

import warnings
from io import BytesIO
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

INK = "#1f2933"
GREY = "#9aa5b1"
BLUE = "#0072b2"
RED = "#d55e00"
# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = (BLUE, RED, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
WIDTH = 9.0


class Plot(Figure):
    """A matplotlib figure that a notebook shows even when pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=100)


def new_figure(height: float, width: float = WIDTH) -> Figure:
    """An empty figure of this size in inches, which pyplot does not keep alive."""
    return Plot(figsize=(width, height), layout="constrained", facecolor="white")


def panels(count: int, columns: int = 4, height: float = 1.9, **shared: Any) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels of the given height, filled row by row."""
    rows = -(-count // columns)
    columns = -(-count // rows)
    figure = new_figure(rows * height + 0.7, WIDTH if columns > 1 else 6.0)
    spacing = {"wspace": 0.08, "hspace": 0.08}
    axes = list(figure.subplots(rows, columns, squeeze=False, gridspec_kw=spacing, **shared).flat)
    for unused in axes[count:]:
        unused.remove()
    for panel in axes[:count]:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
        panel.locator_params(nbins=4)
    return figure, axes[:count]


def label_bottom(axes: list[Axes], text: str) -> None:
    """Label the horizontal axis of the lowest panel in each column."""
    grid: Any = axes[0].get_gridspec()
    for panel in axes[-grid.ncols :]:
        panel.set_xlabel(text, fontsize=9)


def legend(figure: Figure, entries: dict[str, Any], columns: int = 5) -> None:
    """One legend below the panels, from labels and their artists."""
    figure.legend(
        entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )


def render(figure: Figure, kind: str, dpi: int = 150) -> bytes:
    """A figure as "png" or "svg". In SVG, text stays text, so a browser can show IDs in any script."""
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "pmleak"}
    metadata = {"Date": None, "Creator": None, "Type": None, "Format": None} if kind == "svg" else None
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font|Matplotlib currently does not support")
        figure.savefig(picture := BytesIO(), format=kind, dpi=dpi, metadata=metadata)
    return picture.getvalue()
