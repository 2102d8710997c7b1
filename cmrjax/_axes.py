"""The names of the axes that arrays end in. Before them come the axes of states or events.

    trap  0 if the animal was seen at the start of the interval, and the last position if it was not
    time  the intervals, or the occasions
    node  posterior draws, and within each the quadrature nodes of (1 | id)
    unit  classes of animals with equal variables; in the filter, histories

An axis has size 1 wherever nothing varies along it.
"""

from typing import Any

TRAP, TIME, NODE, UNIT = -4, -3, -2, -1  # of probabilities
GRID_TRAP, GRID_TIME = -3, -2  # of a design's grids, which have no node axis
DRAW, POINT = -3, -1  # of the pooled route's tables, which end in (draw, node, point of interpolation)


def at_time(array: Any, time: int | slice) -> Any:
    """Probabilities at one time, or over a slice of times."""
    if isinstance(time, int):
        time = min(time, array.shape[TIME] - 1)
    return array[..., time, :, :]


def after_seen(array: Any) -> Any:
    """Probabilities for the animals that were seen at the start of the interval, without the trap axis."""
    return array[..., 0, :, :, :]


def after_missed(array: Any) -> Any:
    """Probabilities for the animals that were not."""
    return array[..., -1, :, :, :]


def at_units(array: Any, units: Any) -> Any:
    """An array at some of its units. One that does not vary by unit stays as it is."""
    return array if array.shape[UNIT] == 1 else array[..., units]


def with_node_axis(grid: Any) -> Any:
    """An array of a design's grid, shaped to go with probabilities."""
    return grid[..., None, :]
