"""A picture of the data: who was met when, and when they were met next."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from cmrjax.binding.problem import Problem
from cmrjax.output.figures import COLOURS, Plot, literal, name_ticks, panels


def of(problem: Problem) -> Plot:
    """Bars of the animals met at each occasion, and beside them the m-array, where the model has one."""
    pool, calendar = problem.pool, problem.calendar
    history, time = np.nonzero(pool.events)
    occasion = calendar.time[time, np.minimum(pool.unit[history], calendar.time.shape[1] - 1)]
    animals, is_new, count = pool.weight[history], time == pool.first[history], len(calendar.levels)
    new, again = (np.bincount(occasion, animals * chosen, count) for chosen in (is_new, ~is_new))
    follows = np.flatnonzero(history[1:] == history[:-1])
    has_marray = problem.frame.has_marray and len(follows) > 0
    figure, axes = panels(2 if has_marray else 1, 2, (5.2, 3.6))
    axes[0].bar(range(count), new, color=COLOURS[0], label="marked" if has_marray else "entering")
    axes[0].bar(range(count), again, bottom=new, color=COLOURS[4], label="met again" if has_marray else "followed up")
    axes[0].set(xlabel="occasion", ylabel="Animals")
    axes[0].yaxis.set_major_locator(MaxNLocator(integer=True))
    axes[0].legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    name_ticks(axes[0], list(calendar.levels))
    if has_marray:
        counts = np.zeros((count, count))
        np.add.at(counts, (occasion[follows], occasion[follows + 1]), animals[follows])
        image = axes[1].imshow(
            np.ma.masked_equal(counts, 0), cmap="Blues", norm=LogNorm(0.5, max(counts.max(), 2)), aspect="auto"
        )
        name_ticks(axes[1], list(calendar.levels))
        shown = range(0, count, -(-count // 12))
        axes[1].set_yticks(shown, [literal(calendar.levels[k]) for k in shown])
        axes[1].set(xlabel="next met", ylabel="released")
        bar = figure.colorbar(image, ax=axes[1], label="Animals", ticks=LogLocator(subs=(1, 3)), format="{x:g}")
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
    return figure
