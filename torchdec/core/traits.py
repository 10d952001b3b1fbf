"""What one of our own methods tells `Method` about itself."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from torch import Tensor, nn

from torchdec.combinations import PLANNED
from torchdec.core.private import Private
from torchdec.registry import Kind, Kinds, Merge, Scope

Groups: TypeAlias = Sequence[dict[str, Any]]


class Traits(NamedTuple):
    """The defaults are those of a user's method.

    Attributes:
        name: In checkpoints and handshakes, in place of the class's.
        defaults: Those of the parameter groups.
        hook: The consensus or the penalty, which the ranks compare.
        constants: Lists with each local node's value, which the handshake joins.
        features: Its options, in the words of the table of combinations.
        memory: The kinds of its memory. Of a user's we know nothing, so a rank that joins gets its
            neighbour's, and another job starts anew.
        private: Gives the parameters that belong to their node alone, and that it steps itself.
        hidden: The tensors that the user keeps on their node.
        weights: Each local node's in the means, where `None` stands for its number of ranks. If
            the list is empty, the method weights all nodes alike.
        offload: Whether the library's own vectors stay on the host.
        inner: The optimizer that keeps the groups and the per-parameter state, if another does.
    """

    name: str = ""
    model: nn.Module | None = None
    defaults: Mapping[str, Any] = {}
    hook: Any = None
    constants: Mapping[str, list[float]] = {}
    features: frozenset[str] = frozenset()
    memory: Mapping[str, Kinds] = {"*": Kind(Scope.SHARED, Merge.RESET)}
    private: Callable[[Groups], set[Tensor]] = lambda groups: set()
    hidden: Private = Private()
    weights: Sequence[float | None] = ()
    inner: Any = None
    offload: bool = False

    @property
    def planned(self) -> bool:
        """Whether every step was planned for all nodes and parameters, so none may sit one out."""
        return PLANNED in self.features
