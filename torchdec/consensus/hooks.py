"""Checking and naming the functions that users pass in."""

import inspect
from typing import Any

from torch import Tensor

from torchdec.consensus.exact import Exact


def check_hook(name: str, hook: Any, arguments: str) -> None:
    """Raise unless `hook(arguments)` is a valid call."""
    if callable(hook) and not isinstance(hook, type):
        try:
            inspect.signature(hook).bind(*arguments.split(","))
            return
        except ValueError:  # a built-in without a signature
            return
        except TypeError:
            pass
    advice = f" Pass an instance: {hook.__name__}(…)." if isinstance(hook, type) else ""
    raise ValueError(f"{name} must be callable with ({arguments}), but is {hook!r}.{advice}")


def check_prox(prox: Any) -> Any:
    if prox is not None:
        check_hook("prox", prox, "x, step")
    return prox


def checked_result(hook: Any, result: Any, x: Tensor) -> Tensor:
    if not isinstance(result, Tensor) or result.shape != x.shape:
        got = list(result.shape) if isinstance(result, Tensor) else type(result).__name__
        name = describe_hook(hook)
        raise ValueError(f"{name} must return a tensor of shape {list(x.shape)}, but gave {got}.")
    return result.to(x.dtype)


def describe_hook(hook: Any) -> str:
    """Words that are the same on ranks with the same hook. Of a user's, only the name counts."""
    if isinstance(hook, Exact):
        return f"Exact({describe_hook(hook.inner)})"
    if hook is None or type(hook).__module__.startswith("torchdec."):
        return repr(hook)
    return str(getattr(hook, "__qualname__", type(hook).__qualname__))
