"""A user's functions of the results, worked out for each draw."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from cmrjax._errors import InputError

Functions = Mapping[str, Callable[[Mapping[str, Any]], Any]]


class _OneDraw(Mapping[str, Any]):
    def __init__(self, names: Sequence[str], look_up: Callable[[str], np.ndarray], draw: int) -> None:
        self._names, self._look_up, self._draw = names, look_up, draw

    def __getitem__(self, name: str) -> Any:
        return self._look_up(name)[self._draw].copy()

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def derive(
    functions: Functions, names: Sequence[str], look_up: Callable[[str], np.ndarray], draws: int
) -> dict[str, np.ndarray]:
    """The draws of each result by label. `look_up` gives the draws of any of `names`, with the draws first."""
    if not isinstance(functions, Mapping) or not functions or not all(map(callable, functions.values())):
        raise InputError("derive takes functions by name, as in {'lifespan': lambda v: -1 / np.log(v['phi'])}.")
    remembered, found = cache(look_up), dict[str, np.ndarray]()
    for name, function in functions.items():
        results = [function(_OneDraw(names, remembered, draw)) for draw in range(draws)]
        try:
            if results[0] is None:
                raise TypeError
            values = np.array(results, float)
        except (TypeError, ValueError):
            raise InputError(f"The function for {name} must return a number, or an array of one shape.") from None
        found |= by_position(str(name), values[:, 0] if values.shape[1:] == (1,) else values)
    return found


def by_position(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """An array (draw, ...) as labels such as size[0], or just as its name if it holds one number for each draw."""
    if values.ndim == 1:
        return {name: values}
    by_entry = np.moveaxis(values, 0, -1)
    return {f"{name}[{','.join(map(str, index))}]": by_entry[index] for index in np.ndindex(values.shape[1:])}
