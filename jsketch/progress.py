"""Progress bars."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def progress_bar(total: int, unit: str, *, show: bool | None) -> Iterator[Callable[[int], Any]]:
    """Gives a function to call with each amount of work done.

    `show=None` shows a bar only on a terminal, for a run that lasts, if tqdm is installed.
    """
    if show or (show is None and sys.stderr.isatty()):
        try:
            from tqdm.auto import tqdm
        except ImportError:
            if show:
                raise ImportError(
                    "progress=True needs tqdm. Install it with: pip install tqdm"
                ) from None
        else:
            with tqdm(
                total=total, unit=unit, unit_scale=total > 10**4, delay=0 if show else 2
            ) as bar:
                yield bar.update
            return
    yield lambda _: None
