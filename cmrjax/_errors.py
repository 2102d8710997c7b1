"""The package's error and warning, and the wording shared by its messages."""

import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Bad data, formulas, labels or options. The message says what, where, and how to mend it."""


class UnknownName(InputError):
    """A name that does not exist, whatever the data happen to hold."""


class ConvergenceWarning(UserWarning):
    """A result that should not be trusted as it stands. The message says what to try."""


def warn(message: str, kind: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the user's own line."""
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package) or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


def listing(names: Iterable[object], most: int = 40) -> str:
    """Join names for a message, cutting a long list short."""
    words = [str(name) for name in names]
    more = f", and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more if words else "none"


def unknown(kind: str, name: object, valid: Iterable[object], where: str = "") -> InputError:
    """The error for a name that does not exist: it suggests the nearest, and lists those that do."""
    names = [str(each) for each in valid]
    close = [each for each in names if each.lower() == str(name).lower()]
    close = close or difflib.get_close_matches(str(name), names[:1000], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return UnknownName(f"Unknown {kind} {name!r}{where}.{hint} The choices are: {listing(names)}.")


def whole(name: str, value: object, least: int) -> int:
    """Check that an option is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def fraction(name: str, value: object) -> float:
    """Check that an option lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)
