"""The planted faults. Each weakens one guard, stopping test or size constant."""

from typing import NamedTuple


class Fault(NamedTuple):
    """
    Attributes:
        file: relative to `jsketch/`.
        right: text that occurs there exactly once, and is replaced by `wrong`.
        test: relative to `tests/`. It must fail an assertion, and be neither slow nor sampled.
    """

    name: str
    file: str
    right: str
    wrong: str
    test: str

    def planted(self, source: str) -> str:
        if (count := source.count(self.right)) != 1:
            raise ValueError(f"{self.name}: {self.file} has {self.right!r} {count} times.")
        return source.replace(self.right, self.wrong)


FAULTS = [
    Fault(
        "the check accepts 10 times tol",
        "spectral/methods/check.py",
        "found.residuals <= tol * found.s",
        "found.residuals <= 10 * tol * found.s",
        "guards/test_triplets.py::test_a_residual_just_above_tol_is_refused",
    ),
]
