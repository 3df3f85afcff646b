"""Runs a part's rows in other processes, so that no crash or hang can take the rest with it."""

import concurrent.futures
import contextlib
import dataclasses
import json
import os
import pathlib
import select
import subprocess
import sys

from tools.on_gpu.processes import Deadline, child, last_lines

START_UP = 90  # seconds for a worker's imports


@dataclasses.dataclass
class Supervisor:
    """
    Attributes:
        module: the name of one with a function `rows(rehearsal)`.
    """

    module: str
    rehearsal: bool
    environment: dict[str, str]
    log: pathlib.Path
    deadline: Deadline

    def plan(self):
        """The name, lane and limit of each row."""
        with self._worker([]) as (_, events):
            for event in events:
                if event:
                    return event["rows"]
                if self.deadline.left == 0:
                    break
        tail = last_lines(self.log.read_text(errors="replace"))
        raise RuntimeError(f"the rows of {self.module} could not be listed:\n{tail}")

    def run(self, plan, record, lanes_at_once=1):
        lanes = {}
        for name, lane, limit in plan:
            lanes.setdefault(lane, {})[name] = limit
        with concurrent.futures.ThreadPoolExecutor(lanes_at_once) as pool:
            try:
                list(pool.map(lambda limits: self._lane(limits, record), lanes.values()))
            except BaseException:  # such as Ctrl-C, which the workers do not get
                self.deadline.expire()
                raise

    def _lane(self, limits, record):
        while limits and self.deadline.left > 0:
            self._until_the_worker_stops(limits, record)

    def _until_the_worker_stops(self, limits, record):
        """Takes from `limits` each row that ends."""
        patience, running, count = Deadline(START_UP), None, len(limits)
        with self._worker(list(limits)) as (process, events):
            for event in events:
                if event:
                    record.update(event["name"], event["values"])
                    if event.get("ended"):
                        del limits[running]
                        patience, running = Deadline(START_UP), None
                    elif running is None:
                        running = event["name"]
                        patience = Deadline(limits[running])
                if self.deadline.left == 0:
                    if running:
                        record.update(running, {"reason": "the part's time ran out"})
                    return
                if patience.left == 0:
                    break
            else:  # the pipe closes just before its status is known
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(1)
        if running or len(limits) == count:  # else it stopped between rows, as after a failure
            name = running or next(iter(limits))
            del limits[name]
            hung = f"it did not end within {patience.seconds:g} s"
            died = f"its process died with status {process.returncode}; see {self.log.name}"
            record.fail(name, hung if patience.left == 0 else died)

    @contextlib.contextmanager
    def _worker(self, names):
        ours, theirs = os.pipe()
        mode = "rehearsal" if self.rehearsal else "card"
        command = [sys.executable, "-m", "tools.on_gpu.worker", str(theirs), self.module, mode]
        with (
            open(ours, "rb", buffering=0) as pipe,
            child([*command, *names], self.log, env=self.environment, pass_fds=[theirs]) as process,
        ):
            os.close(theirs)
            yield process, _events(pipe)


def _events(pipe):
    """Each line's event until the pipe closes, and None ten times a second in between."""
    rest = b""
    while True:
        if not select.select([pipe], [], [], 0.1)[0]:
            yield None
        elif chunk := pipe.read(2**16):
            *lines, rest = (rest + chunk).split(b"\n")
            yield from map(json.loads, lines)
        else:
            return
