"""Lightning's validation on the mean, also where a callback swaps in weights such as an EMA."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torchdec.integrations.job import Job, replaced
from torchdec.integrations.rank_files import gather


class Validation:
    """The swaps nest: the mean, in it a callback's weights, and in those the mean of them."""

    def __init__(self, job: Job) -> None:
        self._job, self._warned = job, False
        # During a validation, the digest of the weights that it began with.
        self._shown: str | None = None

    @contextmanager
    def enclosing(self, loop: Any) -> Iterator[None]:
        """A strategy's own start hook would come between the callbacks' two."""
        start, end = loop.on_run_start, loop.on_run_end

        def on_run_start() -> None:
            hooks.enter_context(self._job.evaluating())
            hooks.enter_context(replaced(self, _shown=self._job.digest()))
            start()
            batches.enter_context(self.mean_of_swapped())

        def on_run_end() -> Any:
            batches.close()
            with hooks:
                return end()

        with (
            ExitStack() as hooks,
            ExitStack() as batches,
            replaced(loop, on_run_start=on_run_start, on_run_end=on_run_end),
        ):
            yield

    @contextmanager
    def mean_of_swapped(self) -> Iterator[None]:
        """If a hook has put in weights of each rank's own, a context that has their mean."""
        job = self._job
        swapped = self._shown is not None and job.parted and job.digest() != self._shown
        with ExitStack() as contexts:
            if job.evaluate_on == "averaged" and self._shown is not None and any(gather(swapped)):
                contexts.enter_context(job.borrowed())
                job.average()
            elif swapped and not self._warned:
                self._warned = True
                warnings.warn(
                    "a hook swaps in other weights for validation, such as an EMA, and with "
                    'evaluate_on="agreed" those are each rank\'s own. To validate their mean, '
                    "leave that option out.",
                    stacklevel=1,
                )
            yield
