"""Names on a map, placed where they hide least."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes

from pmleak.network.network import Floats
from pmleak.report.figures import INK
from pmleak.report.text import plot_text

# Lengths are in points.
_FONT_SIZE = 9
_ELBOW_ROOM = 12
_SIDES = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1)])


def place_names(axes: Axes, names: Iterable[tuple[str, Floats, bool]], marks: Floats) -> None:
    """Write each (name, position, bold) that has room, in order, and away from the `marks` where possible.

    The figure must have its final layout.
    """
    scale = 72 / axes.figure.dpi
    frame, marks = axes.bbox.get_points() * scale, axes.transData.transform(marks) * scale
    taken: list[Floats] = []
    anchors: list[Floats] = []
    for name, point, bold in names:
        anchor = axes.transData.transform(point) * scale
        if any(np.hypot(*(anchor - other)) < _ELBOW_ROOM for other in anchors):
            continue  # Nobody could tell which of the two the name belongs to.
        gap, extent = 10 if bold else 5, np.array([0.7 * len(name) + 0.6, 1.2]) * _FONT_SIZE
        choices = []
        for side in _SIDES:
            low, high = box = np.sort([anchor + side * gap, anchor + side * (gap + extent)], axis=0)
            inside = (low >= frame[0]).all() and (high <= frame[1]).all()
            if inside and not any((low < other[1]).all() and (high > other[0]).all() for other in taken):
                choices.append((((marks > low - 7) & (marks < high + 7)).all(axis=1).sum(), side, box))
        if not choices:
            continue
        _, side, box = min(choices, key=lambda choice: choice[0])
        taken.append(box)
        anchors.append(anchor)
        leader = {"arrowstyle": "-", "linewidth": 0.6, "relpos": side < 0, "shrinkA": 0, "patchA": None}
        axes.annotate(
            plot_text(name),
            (point[0], point[1]),
            side * gap,
            textcoords="offset points",
            ha="left" if side[0] > 0 else "right",
            va="bottom" if side[1] > 0 else "top",
            fontsize=_FONT_SIZE,
            fontweight="bold" if bold else "normal",
            color=INK,
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
            arrowprops=leader if bold else None,
            zorder=5,
            in_layout=False,
        )
