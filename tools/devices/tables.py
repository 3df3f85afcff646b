"""The rows of each device's report. Whatever is refused or misses a limit goes into `failures`."""

import functools
import sys

import jax

from tools.devices import cycles, functions, launches, waits
from tools.devices.compilers import KEY, compile_for


def _exact_program(device, function, *data):
    leaves, structure = jax.tree.flatten(data)
    return _compiled_once(device, function, structure, *leaves)


@functools.cache
def _compiled_once(device, function, structure, *leaves):
    return compile_for(device, function, *structure.unflatten(leaves))


def _resources(program):
    count = program.temporary_bytes
    temporary = f"{count / 1e6:.0f} MB" if count >= 1e6 else "under 1 MB"
    return {"Temporary": temporary, "Compile": f"{program.seconds:.0f} s"}


def _compiled(device, name, failures, function, *arguments):
    with waits.named_loops():
        program = compile_for(device, function, KEY, *arguments)
    if foreign := launches.foreign_calls(program.text):
        failures.append(f"{name} calls {', '.join(foreign)}")
    return program


def _gpu_row(job, failures, run):
    program = _compiled("gpu", job.name, failures, job.ours, *job.data)
    once = launches.count(program.text)
    row = {"Launches": once["launches"], "Time": f"{once['time'] / 1e3:.2f} ms"}
    if job.launches and once["launches"] > job.launches:
        failures.append(f"{job.name} has {once['launches']} launches, over {job.launches}")
    if job.exact:
        gain = (
            launches.count(_exact_program("gpu", job.exact, *job.data).text)["time"] / once["time"]
        )
        row["Speed-up"] = f"{gain:.1f}×"
        if gain < job.gpu:
            failures.append(f"{job.name} is not shown to reach {job.gpu}×")
    if job.sample and run:
        count, trips = waits.measure(job.ours, jax.random.PRNGKey(0), *job.sample())
        looped = launches.count(program.text, trips)
        row["With trips"] = f"{looped['launches']:.0f}; {looped['time'] / 1e3:.0f} ms"
        row["Waits"] = count
    elif once["open loops"] and not job.sample:
        failures.append(f"{job.name} has an open loop, and no data to count its trips on")
    left_out = [f"{once['factorisations']} cuSOLVER calls"] * bool(once["factorisations"])
    left_out += [f"{once['atomic'] / 1e6:.0f}M atomic additions"] * (once["atomic"] > 1e6)
    return row | _resources(program) | {"Left out": ", ".join(left_out)}


def _tpu_row(job, failures, _):
    program = _compiled("tpu", job.name, failures, job.ours, *job.data)
    ours = cycles.cost(program.text)
    row = {"Mcycles": f"{'≥ ' * bool(ours.unpriced or ours.open_loops)}{ours.cycles / 1e6:.1f}"}
    if job.exact:
        exact = cycles.cost(_exact_program("tpu", job.exact, *job.data).text)
        bound = "≤ " if ours.unpriced else "≥ " if exact.unpriced else ""
        unknown = ours.unpriced and exact.unpriced
        row["Speed-up"] = "" if unknown else f"{bound}{exact.cycles / ours.cycles:.1f}×"
        if job.tpu and (ours.unpriced or exact.cycles < job.tpu * ours.cycles):
            failures.append(f"{job.name} is not shown to reach {job.tpu}×")
    left_out = sorted(ours.unpriced) + ["later iterations"] * ours.open_loops
    return row | _resources(program) | {"Left out": ", ".join(left_out)}


def job_table(group, device, wanted, failures, run):
    for job in group():
        if device in job.devices and wanted(job.name):
            yield {"Case": job.name} | (_gpu_row if device == "gpu" else _tpu_row)(
                job, failures, run
            )


def function_table(device, wanted, failures, _):
    """The programs with the most launches on a GPU, and the slowest to compile for a TPU."""
    found = {}
    for name, call, matrix, x64 in (p for p in functions.programs() if wanted(p[0])):
        try:
            with jax.enable_x64(x64):
                program = _compiled(device, name, failures, call, matrix)
            row = {"Compile": f"{program.seconds:.0f} s"}
            if device == "gpu":
                count = launches.count(program.text)
                row |= {"Launches": count["launches"], "Open loops": count["open loops"]}
            found[name] = row.get("Launches", program.seconds), row
            print(name, *row.values(), sep="\t", file=sys.stderr, flush=True)
        except Exception as error:
            failures.append(f"{name} does not compile: {str(error)[:300]}")
        jax.clear_caches()
    for name in sorted(found, key=lambda name: -found[name][0])[:6]:
        yield {f"Of {len(found)} programs": name} | found[name][1]


def markdown(rows):
    columns = max((list(row) for row in rows), key=len, default=[])
    rule = ["---" if i == 0 or name == "Left out" else "--:" for i, name in enumerate(columns)]
    cells = [columns, rule, *([row.get(name, "") for name in columns] for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in cells)
