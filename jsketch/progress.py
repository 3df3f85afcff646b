"""Progress bars."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def progress_bar(
    total: int,
    unit: str,
    *,
    show: bool | None,
    label: str | None = None,
    began: float | None = None,
) -> Iterator[Callable[[int], Any]]:
    """Gives a function to call with each amount of work done.

    `show=None` shows a bar only on a terminal, for a run that lasts, if tqdm is installed. If
    this is one part of that run, `began` is when the run did, by `time.monotonic`.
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
            delay = 0 if show else max(0, 2 if began is None else began + 2 - time.monotonic())
            with tqdm(
                desc=label, total=total, unit=unit, unit_scale=total > 10**4, delay=delay
            ) as bar:
                yield bar.update
            return
    yield lambda _: None
