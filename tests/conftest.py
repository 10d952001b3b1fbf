import gc

import pytest
import ranks
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)
gc.set_threshold(100_000)


def pytest_collection_finish(session):
    if any("frameworks" in item.keywords for item in session.items):
        ranks.CONTEXT.set_forkserver_preload(ranks.PRELOADED + ranks.FRAMEWORKS)
    gc.freeze()  # A full collection would go through the objects of all imports.


@pytest.fixture(autouse=True)
def _fewer_objects():
    """An optimizer's first step searches all that the collector tracks, as for a DDP wrapper."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _processes_need_their_mark(request, monkeypatch):
    """`make quick` goes by the marks."""
    monkeypatch.setattr(ranks, "allowed", "processes" in request.keywords)
