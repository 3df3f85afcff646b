"""Times calls that run on a device."""

import statistics
import time

import jax

SAMPLES = 5
SAMPLE_SECONDS = 0.02


def _mean_seconds(call, count, wait):
    """Calls are queued and awaited once, so that the host's share of a short call is hidden."""
    start = time.perf_counter()
    for _ in range(count - 1):
        call()
    wait(call())
    return (time.perf_counter() - start) / count


def measure(prepare, wait=jax.block_until_ready):
    """The times of the call that `prepare` returns, and its result.

    "first" includes `prepare`, and so any compiling. "seconds" is the median of the warm samples,
    and "spread" is their range over that. A call that takes seconds gets fewer samples.
    """
    start = time.perf_counter()
    call = prepare()
    result = call()
    wait(result)
    first = time.perf_counter() - start
    once = _mean_seconds(call, 1, wait)
    count = max(1, min(32, int(SAMPLE_SECONDS / once)))
    samples = [_mean_seconds(call, count, wait) for _ in range(min(SAMPLES, int(2 / once)))]
    samples = samples or [once]
    seconds = statistics.median(samples)
    spread = (max(samples) - min(samples)) / seconds
    return {"first": first, "seconds": seconds, "spread": spread}, result


def milliseconds(timing):
    return f"{1e3 * timing['seconds']:.3g} ms"
