"""Tensors of the model that never leave their node."""

from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

from torch import Tensor, nn

from torchdec import _checks


class Private:
    """A tensor with several names is private if any of them matches.

    Attributes:
        params: The parameters, as of the last `refresh`.
    """

    def __init__(
        self, patterns: Sequence[str] | None = None, model: nn.Module | None = None
    ) -> None:
        self._model, self.patterns = model, list[str]()
        if patterns and not isinstance(model, nn.Module):
            raise ValueError("private names tensors of the model. Pass model= too.")
        if patterns is not None:
            names = [name for name, _ in self._named()]
            self.patterns = _checks.patterns("private", patterns, names, "model's tensors")
        self.refresh()

    def __bool__(self) -> bool:
        return bool(self.patterns)

    @property
    def tensors(self) -> list[Tensor]:
        """With the buffers, which a model may replace at any time."""
        named = self._named() if self.patterns else ()
        found = (t for name, t in named if any(fnmatchcase(name, p) for p in self.patterns))
        return list(dict.fromkeys(found))

    def refresh(self) -> None:
        self.params: set[Tensor] = {t for t in self.tensors if isinstance(t, nn.Parameter)}

    def _named(self) -> Iterator[tuple[str, Tensor]]:
        """By the model's own names, without those of `torch.compile` and DDP."""
        if (model := self._model) is None:
            return
        model = getattr(model, "_orig_mod", model)
        model = model.module if isinstance(model, nn.parallel.DistributedDataParallel) else model
        for named in (model.named_parameters, model.named_buffers):
            for name, tensor in named(remove_duplicate=False):
                yield name.replace("_orig_mod.", ""), tensor
