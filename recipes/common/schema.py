"""What the readers of the different formats share."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

MAX_BYTES, MAX_NUMBERS = 256 << 20, 10**8


class Raw(NamedTuple):
    """A file's features, with a row or an image for each example, and its labels as spelled."""

    x: np.ndarray | csr_matrix
    labels: list[str]


@dataclass
class Schema:
    """What the training file settles, for the test file and for users of the model.

    Attributes:
        names: Of a table's columns but the label, in their order.
        columns: Each feature column's words, or `None` for numbers. The others are left out.
        decimal, code_page: These hold for a second file that leaves them open.
        label: The name or the number of a table's column with the labels.
        notes: What was guessed, filled in or left out.
        labelled: Whether a file must have labels. One to predict for need not.
    """

    names: list[str] = field(default_factory=list)
    columns: dict[str, list[str] | None] = field(default_factory=dict)
    decimal: str | None = None
    code_page: str | None = None
    label: str | None = None
    notes: list[str] = field(default_factory=list)
    labelled: bool = True

    @property
    def is_positional(self) -> bool:
        """Whether `names` are only the columns' numbers, as for a file without a header."""
        return all(map(str.isdecimal, self.names)) and min(map(int, self.names), default=1) in (
            1,
            2,
        )
