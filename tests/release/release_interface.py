"""Descriptions of signatures and command lines, in JSON's terms."""

import argparse
import inspect
import runpy
import sys
from unittest import mock

import pytest

import torchdec

PROTOCOLS = {"__call__", "__enter__", "__exit__", "__getitem__", "__iter__", "__len__"}


def public_names():
    """The exports, and the public members that torchdec itself defines in them or their bases."""
    for name in torchdec.__all__:
        yield name
        bases = getattr(getattr(torchdec, name), "__mro__", ())
        own = [base for base in bases if base.__module__.partition(".")[0] == "torchdec"]
        yield from sorted(
            {
                f"{name}.{key}"
                for base in own
                for key, value in vars(base).items()
                if (key in PROTOCOLS or not key.startswith("_"))
                and (inspect.isroutine(value) or isinstance(value, property))
            }
        )


def describe(name):
    """How a name is used, and its arguments as `[name, kind, default or None]`."""
    export, _, member = name.partition(".")
    value, use = getattr(torchdec, export), "call"
    if member:
        static = inspect.getattr_static(value, member)
        value = getattr(value, member)
        if not callable(value):
            return "attribute", []
        use = "class method" if isinstance(static, classmethod | staticmethod) else "method"
    if getattr(value, "_is_protocol", False) or member in PROTOCOLS - {"__call__"}:
        return "protocol", []
    parameters = list(inspect.signature(value).parameters.values())[use == "method" :]
    return use, [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


class Parsed(Exception):
    """Ends a script when it asks for its arguments."""


def flags(script):
    """A script's flags, with what each takes and its default."""

    def stop(parser, *_):
        raise Parsed(parser)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(argparse.ArgumentParser, "parse_args", stop)
        patch.syspath_prepend(script.parent)
        # Importing it would take seconds.
        for module in ("transformers", "transformers.utils"):
            patch.setitem(sys.modules, module, mock.Mock())
        with pytest.raises(Parsed) as stopped:
            runpy.run_path(str(script), run_name="__main__")
    return {
        flag: {
            "nargs": action.nargs,
            "default": str(action.default),
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for action in stopped.value.args[0]._actions
        for flag in action.option_strings or [action.dest]
        if action.dest != "help"
    }
