"""The manual's code runs."""

import re

import pytest
import ranks
import torch

import torchdec

PAGES = sorted([*ranks.ROOT.glob("*.md"), *ranks.ROOT.glob("docs/*.md")])


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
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
    for block in blocks(page):
        if "optim.Muon" not in block or hasattr(torch.optim, "Muon"):
            exec(block, names)
    assert all(p.isfinite().all() for p in model.parameters())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for target in re.findall(r"\]\(([^)#:]+)[)#]", prose):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("name", torchdec.__all__)
def test_a_public_name_has_an_example_and_a_place_in_the_manual(name):
    assert ">>>" in getattr(torchdec, name).__doc__
    texts = {page.name: page.read_text(encoding="utf-8") for page in PAGES}
    assert f"::: torchdec.{name}\n" in texts.pop("api.md")
    assert any(re.search(rf"\b{name}\b", text) for text in texts.values())
