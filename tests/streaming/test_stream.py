import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jsketch as js
from jsketch.sketches import host
from tests.helpers import FAMILIES, assert_close, random

pytestmark = pytest.mark.sampled

A = random(np.random.default_rng(0), (300, 5))


@pytest.fixture(autouse=True, scope="module")
def small_buffers():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jsketch.inputs.rows.BLOCK_BYTES", 1000)
        patch.setattr(host, "_ENTRIES", 128)
        yield


@pytest.mark.parametrize("family", FAMILIES)
@given(cuts=st.lists(st.integers(0, 300), max_size=12), sparse=st.integers(0, 2**13))
def test_any_blocks_give_the_sketch_of_the_whole(family, cuts, sparse):
    S, pieces = family(jax.random.key(0), 7, 300), np.split(A, sorted(cuts))
    blocks = (scipy.sparse.csr_array(b) if sparse >> i & 1 else b for i, b in enumerate(pieces))
    assert_close(js.sketch_stream(S, blocks), S.todense() @ A)


def test_new_block_sizes_compile_nothing(key):
    S = js.sparse_sign(key, 7, 300)

    def run(cuts):
        return js.sketch_stream(
            S, (scipy.sparse.coo_array(b) if i % 2 else b for i, b in enumerate(np.split(A, cuts)))
        )

    first = run([100, 200])
    with jax.no_tracing(True):
        assert_close(run([1, 18, 77, 130, 299]), first)


def test_a_source_may_reuse_its_buffer_and_widen_its_dtype(key):
    def blocks():
        buffer = np.empty((60, 5), np.float32)
        for start in range(0, 240, 60):
            buffer[:] = A[start : start + 60]
            yield buffer
        yield A[240:] * 1j

    S = js.srht(key, 7, 300)
    assert_close(js.sketch_stream(S, blocks()), S.todense() @ np.vstack([A[:240], A[240:] * 1j]))


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([A[:299]], "299 rows"),
        ([], "0 rows"),
        ([A, A], "at least 600"),
        ([A[:9], A[9:, :4]], r"block 1 has shape \(291, 4\)"),
    ],
)
def test_rows_that_do_not_add_up_are_refused(blocks, message, key):
    with pytest.raises(ValueError, match=message):
        js.sketch_stream(js.srht(key, 7, 300), blocks)


def test_progress_is_shown_only_on_request(key, capsys):
    js.sketch_stream(js.srht(key, 7, 300), [A])
    assert not capsys.readouterr().err
    js.sketch_stream(js.srht(key, 7, 300), [A], progress=True)
    assert "300/300" in capsys.readouterr().err
