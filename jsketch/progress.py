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
    """Opens a progress bar, and yields a function to call with each amount of work done.

    `show=None` shows the bar only on a terminal, if tqdm is installed, once the run has lasted two
    seconds. If this bar covers one part of a longer run, `began` is the `time.monotonic()` at which
    that run started.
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
