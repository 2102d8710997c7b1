"""The look that all figures share."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "os^Dv<>P"


class Plot(Figure):
    """A figure that pyplot does not hold on to, and that a notebook shows once."""

    def show(self, warn: bool = True) -> None:
        """Open a window."""
        from matplotlib import pyplot

        manager: Any = pyplot.figure().canvas.manager
        manager.canvas.figure = self
        self.set_canvas(manager.canvas)
        pyplot.show()

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def panels(count: int, columns: int, size: tuple[float, float], **shared: Any) -> tuple[Plot, list[Any]]:
    """A figure with `count` axes, each `size` inches, in rows of at most `columns`."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Plot((size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(np.ravel(figure.subplots(rows, columns, squeeze=False, **shared)))
    for each in axes[count:]:
        each.remove()
    for each in axes[:count]:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def literal(text: Any) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def style(number: int) -> dict[str, str]:
    """The colour and marker of a series."""
    return {
        "color": COLOURS[number % len(COLOURS)],
        "marker": MARKERS[(number + number // len(COLOURS)) % len(MARKERS)],
    }


def name_ticks(axes: Any, names: list[Any]) -> None:
    """Label the positions 0, 1, ... of the horizontal axis, thinned and tilted as needed."""
    step = -(-len(names) // 20)
    shown = [literal(name) for name in names[::step]]
    tilt = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if sum(len(each) + 1 for each in shown) > 45 else {}
    )
    axes.set_xticks(range(0, len(names), step), shown, **tilt)
    axes.set_xlim(-0.6, len(names) - 0.4)
