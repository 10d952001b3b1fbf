"""Reading JSON from a peer. A type annotation says which shape it must have."""

import json
import reprlib
from functools import cache
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints


def parse(text: bytes) -> Any:
    """The value, or else the text itself, which fits no shape but `Any`."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def fits(value: Any, shape: Any) -> bool:
    """Tuples, also named ones, arrive as lists. Integers have 64 bits, and count as floats."""
    origin, parts = _taken_apart(shape)
    if origin is UnionType:
        return any(fits(value, part) for part in parts)
    if origin is dict:
        return isinstance(value, dict) and all(fits(item, parts[1]) for item in value.values())
    if origin is list:
        return isinstance(value, list | tuple) and all(fits(item, *parts) for item in value)
    if origin is tuple:
        alike = isinstance(value, list | tuple) and len(value) == len(parts)
        return alike and all(map(fits, value, parts))
    if type(value) is int and shape in (int, float):
        return value.bit_length() < 64
    return shape is Any or (shape is not int and isinstance(value, shape))


def unexpected(value: Any) -> str:
    """The flaw of a value that does not fit."""
    return f"{reprlib.repr(value)} is not what was due."


def malformed(sender: int, receiver: int, flaw: str) -> str:
    return f"rank {sender} sent rank {receiver} a malformed message: {flaw}"


@cache
def _taken_apart(shape: Any) -> tuple[Any, tuple[Any, ...]]:
    if hasattr(shape, "_fields"):
        return tuple, tuple(get_type_hints(shape).values())
    return get_origin(shape), get_args(shape)
