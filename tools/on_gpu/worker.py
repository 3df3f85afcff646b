"""Runs rows, or lists them, and reports to the supervisor in lines of JSON.

It stops at the first row that fails, since an error on a card spoils the process for good.
"""

import importlib
import json
import os
import sys
import time
import traceback

from tools.on_gpu.record import FAILED, PASSED, SKIPPED, UNFINISHED
from tools.on_gpu.rows import Skipped, Unfinished


def run(row, send):
    """Returns whether the process can go on."""
    start, found = time.monotonic(), {}
    print(f"=== {row.name}", flush=True)
    send(name=row.name, values={"status": UNFINISHED})
    try:
        for values in row.run():
            found |= values
            send(name=row.name, values=values)
        end = {"status": FAILED if found.get("failures") else PASSED}
    except (Skipped, Unfinished) as why:
        end = {"status": SKIPPED if isinstance(why, Skipped) else UNFINISHED, "reason": str(why)}
    except Exception as error:
        traceback.print_exc()
        reason = f"{type(error).__name__}: {error}"[:2000]
        end = {"status": FAILED, "failures": [*found.get("failures", []), reason]}
    send(name=row.name, values=end | {"took": time.monotonic() - start}, ended=True)
    return end["status"] != FAILED


def main(pipe, module, mode, *names):
    with os.fdopen(int(pipe), "w") as events:
        os.set_inheritable(int(pipe), False)

        def send(**event):
            print(json.dumps(event, default=float), file=events, flush=True)

        rows = {row.name: row for row in importlib.import_module(module).rows(mode == "rehearsal")}
        if not names:
            send(rows=[[row.name, row.lane, row.limit] for row in rows.values()])
        all(run(rows[name], send) for name in names)


if __name__ == "__main__":
    main(*sys.argv[1:])
