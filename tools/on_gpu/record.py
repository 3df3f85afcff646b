"""The JSON file of a part, and its printed table.

card_ran, machine   false in a rehearsal; the device, versions and commit
a row's status      passed, failed, skipped (by a rehearsal), unfinished or not reached
failures, reason    why it did not pass
times               for each contender, the `first` call with its compiling, the median warm
                    `seconds`, and their relative `spread`. Warm calls are queued and awaited
                    together, which hides the host's share
target, targets     the figure `found`, its bound, and the `verdict`: met or missed
sweep, best         the times of each tuning, and the fastest
"""

import collections
import json
import math
import threading

PASSED, FAILED, SKIPPED = "passed", "failed", "skipped"
UNFINISHED, NOT_REACHED = "unfinished", "not reached"
REHEARSAL = "No card ran. This is a rehearsal on a CPU, and its times say nothing about a GPU."


def _plain(value):
    """Five digits, and no NaN or infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.5g}") if math.isfinite(value) else str(value)
    return value


class Record:
    """The file is whole and true at every moment, so a run that is killed loses nothing."""

    def __init__(self, path, part, machine, names):
        self.path = path
        self.head = {"part": part, "card_ran": machine["backend"] == "gpu", "machine": machine}
        if not self.head["card_ran"]:
            self.head["note"] = REHEARSAL
        self.rows = {name: {"name": name, "status": NOT_REACHED} for name in names}
        self._lock = threading.Lock()
        self._write()

    def update(self, name, values):
        with self._lock:
            row = self.rows[name]
            row.update(values)
            if row.get("failures"):
                row["status"] = FAILED
            self._write()

    def fail(self, name, reason):
        self.update(name, {"failures": [*self.rows[name].get("failures", []), reason]})

    @property
    def counts(self):
        return collections.Counter(row["status"] for row in self.rows.values())

    def _write(self):
        whole = self.head | {"counts": self.counts, "rows": list(self.rows.values())}
        draft = self.path.with_suffix(".draft")
        draft.write_text(json.dumps(_plain(whole), indent=1, ensure_ascii=False) + "\n", "utf-8")
        draft.replace(self.path)

    def table(self):
        rows = [row for row in self.rows.values() if row["status"] != NOT_REACHED]
        width = max((len(row["name"]) for row in rows), default=0)
        lines = [f"{row['status']:10} {row['name']:{width}}  {_remark(row)}" for row in rows]
        counts = ", ".join(f"{count} {status}" for status, count in self.counts.items())
        lines.append(f"Part {self.head['part']}: {counts}. See {self.path}")
        lines.append(self.head.get("note") or f"On {self.head['machine']['device']}.")
        return "\n".join(line.rstrip() for line in lines)


def _remark(row):
    if failures := row.get("failures"):
        more = f" (and {len(failures) - 1} more)" if len(failures) > 1 else ""
        return failures[0].partition("\n")[0][:120] + more
    return row.get("reason") or row.get("summary", "")


def exit_status(records):
    """1 if a row failed, and otherwise 3 if one was left undone."""
    counts = sum((record.counts for record in records), collections.Counter())
    return 1 if counts[FAILED] else 3 if counts[UNFINISHED] or counts[NOT_REACHED] else 0
