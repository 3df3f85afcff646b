"""The sums behind `make gpu`, on a small program in the compiler's notation."""

import jax.numpy as jnp
import pytest

from jsketch.execution import cond, while_loop
from tools.devices import cuda_calls, launches, waits
from tools.devices.compilers import Program, array

PROGRAM = """
%adding (p: f32[8]) -> f32[8] {
  %target = f32[1000,335]{1,0} parameter(0)
  %i = s32[9000] parameter(1)
  %u = f32[9000,335]{1,0} parameter(2)
  ROOT %s = f32[1000,335]{1,0} scatter(%target, %i, %u)
}

%plain (p: f32[8]) -> f32[8] {
  ROOT %n = f32[8] negate(%p)
}

%test (t: (s32[])) -> pred[] {
  ROOT %c = pred[] fusion(%t), calls=%plain, backend_config={"exec_time_us":0}
}

%cheap (t: (s32[])) -> (s32[]) {
  ROOT %f = f32[8] fusion(%t), calls=%plain, backend_config={"exec_time_us":7}
}

%dear (t: (s32[])) -> (s32[]) {
  ROOT %w = (s32[]) while(%t), condition=%test, body=%cheap, {"known_trip_count":{"n":"5"}}
}

ENTRY %main (x: f32[8]) -> f32[8] {
  %a = f32[1000,2000]{1,0} parameter(0)
  %b = f32[2000,1340]{1,0} parameter(1)
  STEP
}
"""
PRODUCT = (
    "%g = (f32[1000,1340]{1,0}, s8[99]{0}) custom-call(%a, %b), "
    'custom_call_target="__cublas$lt$matmul", backend_config={"lhs_contracting_dimensions":["1"],'
    '"operand_precision":["HIGHEST"]}'
)
OPEN = '%w = (s32[]) while(%a), condition=%test, body=%cheap, metadata={op_name="open_cg/while"}'


@pytest.mark.parametrize(
    ("step", "count", "time"),
    [
        ("%c = f32[8] conditional(%a), branch_computations={%cheap, %dear}", 5, 50),
        ("%f = f32[1000,335] fusion(%a), calls=%adding", 1, 3 + 4),
        (PRODUCT, 1, 3 + 100),
        (PRODUCT.replace("HIGHEST", "DEFAULT"), 1, 3 + 100 * 67 / 495),
        (OPEN, 2, 13),
    ],
)
def test_a_step(step, count, time):
    found = launches.count(PROGRAM.replace("STEP", step))
    assert (found["launches"], found["time"]) == (count, pytest.approx(time))


@pytest.mark.parametrize(
    ("kernel", "data", "results", "count", "megabytes"),
    [
        ("tiled", "f32[1,2000,1000]", "(f32[1,250,1000], f32[0], u32[0])", 1, 9 / 0.65),
        ("tiled", "bf16[1,2000,1000]", "(f32[1,250,1000], f32[9], u32[0])", 2, 5 / 0.65),
        ("sparse_sign", "f32[1,1,500,500]", "(f32[8,1,250,500], f32[8,9], u32[8,9])", 3, 12 / 0.35),
        ("hadamard", "f32[1000,32768,1]", "f32[1000,32768,1]", 1, 1.3 * 2 * 131.072),
        ("hadamard", "f32[1,2048,1000]", "f32[1,2048,1000]", 2, 1.3 * 4 * 8.192),
    ],
)
def test_a_cuda_kernel_is_priced_by_its_traffic(kernel, data, results, count, megabytes):
    call = f'custom-call(%x), custom_call_target="jsketch_cuda_{kernel}"'
    step = f"%x = {data} parameter(2)\n  %k = {results} {call}"
    found = launches.count(PROGRAM.replace("STEP", step))
    assert found["launches"] == count
    assert found["time"] == pytest.approx(3 * count + megabytes / 3.35)


@pytest.mark.parametrize(
    ("more", "temporary", "fault"),
    [
        ([], 129e6, None),
        ([], 130e6, "takes 130 MB"),
        (["%f = f32[8] fusion(%a), calls=%plain"] * 2, 0, "has 5 launches"),
        (["%c = f32[1000,2000] copy(%a)"], 0, "has a large step"),
        (['%c = f32[8] custom-call(%a), custom_call_target="jsketch_qr"'], 0, "calls jsketch_qr"),
    ],
)
def test_a_call_of_a_cuda_kernel_is_held_to_its_limits(more, temporary, fault):
    call = 'custom-call(%a), custom_call_target="jsketch_cuda_sparse_sign"'
    steps = [f"%k = (f32[1,250,1000], f32[9], u32[9]) {call}", *more]
    program = Program(PROGRAM.replace("STEP", "\n  ".join(steps)), temporary, 0)
    case = cuda_calls.Case("a sketch", None, (array(1000, 2000),), "sparse_sign")
    found = list(cuda_calls.faults(case, program, 1e6))
    assert [text[: len(fault or "")] for text in found] == ([fault] if fault else [])
    assert "0 times" in next(cuda_calls.faults(case._replace(kernel="tiled"), program, 1e6))


def test_an_open_loop_counts_as_often_as_it_ran():
    assert launches.count(PROGRAM.replace("STEP", OPEN), {"open_cg": 10})["launches"] == 20


def test_a_callback_is_found():
    text = PRODUCT + PRODUCT.replace("__cublas$lt$matmul", "xla_ffi_python_gpu_callback")
    assert launches.foreign_calls(text) == ["xla_ffi_python_gpu_callback"]


def test_each_test_of_a_loop_and_each_branch_is_a_wait():
    def run(x):
        x = while_loop(lambda x: x < 10, lambda x: x + 1, x, stride=4)
        return cond(x > 0, lambda: x, lambda: -x)

    count, trips = waits.measure(run, jnp.int32(0))
    assert (count, list(trips.values())) == (5, [3])
