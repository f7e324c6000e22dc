"""Where the pixels of an output lie in its input."""

from typing import NamedTuple


class Axis(NamedTuple):
    """Output pixel j covers the input from `start + step * j` to the next. Input pixel i covers i to i + 1."""

    start: float
    step: float
    size: int


class Grid(NamedTuple):
    rows: Axis
    columns: Axis

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.columns.size
