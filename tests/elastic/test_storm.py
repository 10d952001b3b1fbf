"""A few of the fault benchmark's trials, on loopback."""

import sys

import pytest
import ranks
import torch


def weathers(rank, job):
    sys.path.insert(0, str(ranks.ROOT / "benchmarks"))
    from hosts import Hosts
    from images import Images
    from storm import JOBS, RANKS, Storm

    x, y = torch.randn(100, 8), torch.randint(10, (100,))
    storm = Storm(Hosts(RANKS), list(JOBS)[job], Images(x, y, x, y))
    storm.run(range(job, 12, len(JOBS)))
    return storm.flaws, storm.counts


@pytest.mark.processes
@pytest.mark.parametrize("job", range(4))
def test_the_job_is_whole_after_each_trial(job):
    ((flaws, counts),) = ranks.run(1, weathers, job, timeout=150)
    assert flaws == []
    assert counts.pop(("means", "checked")) > 0
    assert counts.total() >= 3
