"""What a part is made of."""

import dataclasses
import pathlib
from collections.abc import Callable, Iterator

ROOT = pathlib.Path(__file__).parents[2]


@dataclasses.dataclass
class Row:
    """
    Attributes:
        run: yields dictionaries, which are merged into the record as they come. The row fails if
            it raises, or gives any "failures". Its "summary" goes in the printed table.
        lane: the rows of one lane run in order. Lanes may share the card.
        limit: the seconds after which it is taken to have hung.
    """

    name: str
    run: Callable[[], Iterator[dict]]
    lane: str = "main"
    limit: float = 120


class Skipped(Exception):
    """Raised by a row that cannot run here, with the reason."""


class Unfinished(Exception):
    """Raised by a row that should run on this card and cannot, through no fault of the library."""
