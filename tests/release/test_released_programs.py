"""A program that was written for a release still runs."""

import json
import re

import pytest
import ranks
import torch
from release_cases import FIXTURES
from release_interface import describe, flags

import torchdec

RELEASES = {"format 1": FIXTURES, "format 2": FIXTURES / "format2"}


def recorded(name, parse=json.loads):
    """A table of each release, by release."""
    return {key: parse((folder / name).read_text("utf-8")) for key, folder in RELEASES.items()}


def rows(tables):
    return [(release, key) for release, table in tables.items() for key in table]


SIGNATURES, FLAGS = recorded("signatures.json"), recorded("flags.json")
PAGES = recorded(
    "manual.txt", lambda text: dict(re.findall(r"^### (\S+)\n(.*?)(?=^### |\Z)", text, re.M | re.S))
)


def breaks(old, new):
    """The ways in which a call with the `old` arguments would fail or change under the `new`."""
    by_name = {argument[0]: argument for argument in new}
    by_place = dict(enumerate(a for a in new if a[1].startswith("POSITIONAL")))
    by_kind = {argument[1]: argument for argument in new}
    unmatched = list(new)
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            now = by_kind.get(kind)
        else:
            now = by_name.get(name) if kind == "KEYWORD_ONLY" else by_place.get(place)
        by_keyword = kind in ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD")
        if now is None or (by_keyword and now[0] != name):
            yield f"{name} is gone, or has moved"
            continue
        unmatched = [argument for argument in unmatched if argument is not now]
        if now[1] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} was {kind}, and is {now[1]}"
        if default not in (None, now[2]):
            yield f"{name} had the default {default}, and has {now[2]}"
    for name, kind, default in unmatched:
        if default is None and not kind.startswith("VAR"):
            yield f"{name} is new, and has no default"


@pytest.mark.parametrize(("release", "export"), [r for r in rows(SIGNATURES) if "." not in r[1]])
def test_an_export_keeps_its_members_and_arguments(release, export):
    assert export in torchdec.__all__
    for name, (old_use, old) in SIGNATURES[release].items():
        # Network's constructor takes internal objects.
        if name.partition(".")[0] == export and name != "Network":
            use, new = describe(name)
            assert (name, use, list(breaks(old, new))) == (name, old_use, [])


@pytest.mark.parametrize(("release", "script"), rows(FLAGS))
def test_a_script_keeps_its_flags(release, script):
    old, new = FLAGS[release][script], flags(ranks.ROOT / script)
    for flag, was in old.items():
        now = new.pop(flag)
        assert now | {"choices": was["choices"]} == was, flag
        assert now["choices"] is None or set(was["choices"]) <= set(now["choices"]), flag
    assert not [flag for flag, now in new.items() if now["required"]]


@pytest.mark.parametrize(("release", "page"), rows(PAGES))
def test_the_released_manuals_code_runs(release, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    model = torch.nn.Linear(4, 1)
    names = {
        "torch": torch,
        "torchdec": torchdec,
        "model": model,
        "optimizer": torchdec.DecentralizedSTM(model, lr=0.05),
        "loader": [(torch.randn(8, 4), torch.randn(8, 1))] * 3,
        "loss_fn": torch.nn.MSELoss(),
        "evaluate": lambda model: None,
    }
    exec(compile(PAGES[release][page], page, "exec"), names)
    assert all(p.isfinite().all() for p in model.parameters())
