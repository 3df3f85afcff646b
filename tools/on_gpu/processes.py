"""Child processes that end by a deadline, with all that they started."""

import contextlib
import os
import signal
import subprocess
import time

from tools.on_gpu.rows import ROOT


class Deadline:
    def __init__(self, seconds):
        self.start = time.monotonic()
        self.seconds = seconds

    @property
    def elapsed(self):
        return time.monotonic() - self.start

    @property
    def left(self):
        return max(0.0, self.seconds - self.elapsed)

    def expire(self):
        self.seconds = 0


@contextlib.contextmanager
def child(command, log, **options):
    """Its output is appended to the file `log`. It and its own children end with the block."""
    with open(log, "ab") as output:
        streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
        process = subprocess.Popen(command, cwd=ROOT, process_group=0, **streams, **options)
    try:
        yield process
    finally:
        _end(process)


def _end(process):
    """Ninja's compilers have groups of their own, so it gets a second in which to end them."""
    with contextlib.suppress(ProcessLookupError, PermissionError):  # nothing of the group is left
        os.killpg(process.pid, signal.SIGTERM)
        grace = Deadline(1)
        while grace.left:
            time.sleep(0.01)
            process.poll()
            os.killpg(process.pid, 0)
        os.killpg(process.pid, signal.SIGKILL)
    # One that is stuck in the driver cannot be ended, and must not hold up the record.
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(3)


def last_lines(text, count=15):
    return "\n".join(line[:300] for line in text.strip().splitlines()[-count:])
