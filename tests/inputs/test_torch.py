"""The tensors that `.numpy()` alone refuses. CI installs torch for these."""

import numpy as np
import pytest

import jsketch as js
from tests.helpers import assert_close, random

torch = pytest.importorskip("torch")

KINDS = {
    "needs a gradient": lambda z: (torch.from_numpy(z.real).requires_grad_(), z.real),
    "transposed": lambda z: (torch.from_numpy(z.real).T, z.real.T),
    "lazily conjugated": lambda z: (torch.from_numpy(z).conj(), z.conj()),
    "lazily negated": lambda z: (torch.from_numpy(z).conj().imag, -z.imag),
    "bfloat16": lambda z: (torch.from_numpy(z.real.round()).bfloat16(), z.real.round()),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_tensor_is_read_as_its_values(kind, key, rng):
    tensor, values = KINDS[kind](random(rng, (8, 8), np.complex64))
    S = js.gaussian(key, 4, 8)
    assert_close(S @ tensor, S @ values)
