"""Checks of users' settings. Each returns the value in a plain Python type."""

import math
import operator
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any


def finite(name: str, value: Any) -> float:
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, but is {value!r}.")
    return number


def non_negative(name: str, value: Any) -> float:
    number = finite(name, value)
    if number < 0:
        raise ValueError(f"{name} must be zero or more, but is {value!r}.")
    return number


def positive(name: str, value: Any) -> float:
    number = finite(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be above zero, but is {value!r}.")
    return number


def proper_fraction(name: str, value: Any) -> float:
    number = finite(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must be above 0 and below 1, but is {value!r}.")
    return number


def whole(name: str, value: Any, minimum: int = 1) -> int:
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None or number < minimum:
        raise ValueError(f"{name} must be a whole number, {minimum} or more, but is {value!r}.")
    return number


def patterns(name: str, given: Any, names: list[str], what: str) -> list[str]:
    """Names with `*` as a wildcard, each of which must match one of `names`."""
    listed = isinstance(given, Sequence) and not isinstance(given, str)
    if not listed or not all(isinstance(pattern, str) for pattern in given):
        raise ValueError(f'{name} must be a list of names, as ["head.*"], but is {given!r}.')
    for pattern in given:
        if pattern != "*" and not any(fnmatchcase(each, pattern) for each in names):
            raise ValueError(f"{pattern!r} matches none of the {what}: {names!s:.300}.")
    return list(given)


def curvature(L: Any, mu: Any) -> tuple[float, float]:
    """Check a smoothness constant and a strong convexity constant together."""
    L, mu = positive("L", L), non_negative("mu", mu)
    if mu > L:
        raise ValueError(
            f"mu={mu:g} is above L={L:g}, but mu bounds the loss's curvature from below and L "
            "from above. Lower mu (0 is always valid) or raise L."
        )
    return L, mu
