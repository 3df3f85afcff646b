"""The stand-ins for a card's own checks pass the kernels, and catch a fault of each kind."""

import pytest

from tests.helpers import run_python
from tests.kernels.cuda import faults
from tests.kernels.cuda.card import needs_emulator

SYMPTOMS = {
    "race": "the order matters",
    "unset memory": "NaN in both orders",
    "alignment": "misaligned address",
    "overrun": "heap-buffer-overflow",
    "shared limit": "did not launch: too much shared memory",
    "thread limit": "did not launch: invalid configuration",
}


@needs_emulator
@pytest.mark.slow
def test_each_planted_fault_is_caught_and_there_is_no_other():
    code = "from tests.kernels.cuda import faults; faults.main()"
    report = run_python(code, **faults.environment()).stderr
    seen = dict(part.split("\n", 1) for part in report.split("fault: ")[1:])
    assert seen.pop("none").endswith("the same in both orders\n")
    assert not any(
        word in report.partition("fault: race")[0] for word in ("ERROR", "runtime error")
    )
    assert list(seen) == list(SYMPTOMS)
    for name, symptom in SYMPTOMS.items():
        assert symptom in seen[name], seen[name]
