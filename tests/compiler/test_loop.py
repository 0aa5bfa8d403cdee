"""The loop's contract: the same results compiled or not, and a way back when it cannot compile."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad
from torch.testing import assert_close

from pyroda.compiler import loop as loop_module
from pyroda.compiler import toolchain
from pyroda.compiler.loop import Loop
from pyroda.compiler.rules import registry
from pyroda.errors import PyrodaWarning
from pyroda.ops.host import host_call

pytestmark = pytest.mark.filterwarnings("error::pyroda.errors.PyrodaWarning")


def mix(carry, row, constants):
    (x, before), (y,), (matrix, rate) = carry, row, constants
    new = (x @ matrix.exp()).sin() * rate + y - 0.1 * before
    return (new, x), (new.sum(0), y)


def mix_arguments(count=6, size=5):
    carry = torch.zeros(()).expand(12, size), torch.randn(size, 12).T
    return carry, (torch.randn(count, 2 * size)[:, ::2],), (torch.randn(size, size), torch.rand(()))


def run(function, arguments, compile=True, cache=None, **options):
    loop = Loop(function, {} if cache is None else cache, "key", compile)
    return loop.run(*arguments, count=len(arguments[1][0]), **options), loop.compiled


def assert_agrees(function, arguments, cache=None, compiled=True):
    results, was_compiled = run(function, arguments, cache=cache)
    assert was_compiled == compiled
    assert_close(results, run(function, arguments, False)[0], rtol=1e-11, atol=1e-11)


def test_warm_calls_use_new_values_without_running_python():
    cache = {}
    assert_agrees(mix, mix_arguments(), cache)
    for count in (1, 2, 7):
        arguments = mix_arguments(count)
        assert_close(run(None, arguments, cache=cache)[0], run(mix, arguments, False)[0])


def test_code_is_kept_apart_by_shape_dtype_and_key():
    cache, single = {}, [[x.float() for x in part] for part in mix_arguments(2)]
    assert_agrees(mix, mix_arguments(), cache)
    assert_agrees(mix, mix_arguments(size=0), cache)
    assert_close(run(mix, single, cache=cache)[0], run(mix, single, False)[0])
    other = Loop(lambda carry, row, constants: (carry, ()), cache, "other", True)
    assert other.run(*mix_arguments(), count=6)[1] == ()


def test_results_survive_later_calls_and_arguments_are_untouched():
    cache, arguments = {}, mix_arguments()
    arguments = [[x.contiguous() for x in part] for part in arguments]
    results = run(mix, arguments, cache=cache)[0]
    copies = [[x.clone() for x in part] for part in (*arguments, *results)]
    run(mix, mix_arguments(), cache=cache)
    assert_close([*arguments, *results], copies, rtol=0, atol=0)


def test_a_carry_that_changes_form_at_first():
    def step(carry, row, constants):
        return (carry[0] + row[0],), (carry[0].sum().double(),)

    assert_agrees(step, ((torch.zeros((), dtype=torch.int64),), (torch.randn(5, 3),), ()))


def test_a_constant_mask_may_change_between_calls():
    def step(carry, row, constants):
        x = carry[0].clone()
        x[constants[0]] += row[0][constants[0]].cumsum(0)
        return (x,), (x[constants[0]],)

    cache, start, rows = {}, torch.zeros(2, 2), torch.randn(4, 2, 2)
    for mask, compiled in (([1, 0, 0, 1], True), ([0, 1, 1, 0], True), ([1, 1, 1, 0], False)):
        constants = (torch.tensor(mask).view(2, 2).bool(),)
        assert_agrees(step, ((start,), (rows,), constants), cache, compiled)


def test_a_constant_index_may_change_between_calls():
    def step(carry, row, constants):
        return (carry[0] + row[0][constants[0]],), ()

    cache, rows = {}, (torch.randn(4, 3),)
    for index, compiled in ((1, True), (2, False), (1, True)):
        assert_agrees(step, ((torch.zeros(()),), rows, (torch.tensor(index),)), cache, compiled)


def test_threads_share_compiled_code():
    cache, cases = {}, [mix_arguments(300) for _ in range(8)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda case: run(mix, case, cache=cache), cases))
    assert_close(found, [run(mix, case, cache=cache) for case in cases], rtol=0, atol=0)


def test_inference_mode():
    with torch.inference_mode():
        assert_agrees(mix, mix_arguments())


CAPTURED = torch.ones(3, dtype=torch.float64)
UNTRACEABLE = {
    "branch": (lambda x: x if x.sum() > 0 else -x, "value of a tensor"),
    "list": (lambda x: x * x.tolist()[0], "value of a tensor"),
    "numpy": (lambda x: torch.from_numpy(x.numpy() * 2), "value of a tensor"),
    "rebuilt": (lambda x: torch.tensor([x[1], x[0], x[2]]), "value of a tensor"),
    "list index": (lambda x: x[..., [x.argmax(), x.argmin(), 0]], "value of a tensor"),
    "moving index": (lambda x: x * x[x.argmax()].sign(), "value of a tensor"),
    "mask": (lambda x: x + x[x > 0].sum(), "depends on values"),
    "random": (lambda x: x + torch.randn(3), "random"),
    "captured": (lambda x: x * CAPTURED, "not an argument"),
}


@pytest.mark.parametrize("change, cause", UNTRACEABLE.values(), ids=UNTRACEABLE)
def test_untraceable_steps_fall_back_with_one_warning(change, cause):
    def step(carry, row, constants):
        return (change(carry[0] + row[0]),), carry

    cache, arguments = {}, ((torch.zeros(3),), (torch.randn(6, 3),), ())
    torch.manual_seed(1)
    with pytest.warns(PyrodaWarning, match=f"falls back.*{cause}"):
        results, compiled = run(step, arguments, cache=cache)
    torch.manual_seed(1)
    assert_close(results, run(step, arguments, False)[0])
    assert not compiled
    run(step, arguments, cache=cache)


@pytest.mark.parametrize("compiler", ["/no/such/compiler", "false"])
def test_without_a_working_compiler(compiler, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    with pytest.warns(PyrodaWarning, match="falls back.*compiler"):
        assert_agrees(mix, mix_arguments(), compiled=False)


def test_a_wrong_translation_is_caught(monkeypatch):
    monkeypatch.setitem(registry._RULES, "sin", registry._RULES["cos"])
    with pytest.warns(PyrodaWarning, match="falls back.*differs"):
        assert_agrees(mix, mix_arguments(), compiled=False)


def test_round_off_alone_does_not_fail_the_check():
    def step(carry, row, constants):
        rest = (row[0] - row[0].mean(-1, keepdim=True)).sum(-1)
        return (), (rest, rest > 0)

    assert run(step, ((), (torch.randn(2, 30, 100),), ()))[1]


def test_transforms_and_other_devices_run_eagerly_in_silence():
    carry, rows, (matrix, rate) = mix_arguments()

    def total(rate, compile=True):
        results, compiled = run(mix, (carry, rows, (matrix, rate)), compile)
        assert not compiled
        return results[0][0].sum()

    slope = torch.func.grad(total)(rate, False)
    assert_close(torch.func.grad(total)(rate), slope)
    with forward_ad.dual_level():
        dual = total(forward_ad.make_dual(rate, torch.ones(())))
        assert_close(forward_ad.unpack_dual(dual).tangent, slope)
    assert not run(mix, [[x.to("meta") for x in part] for part in mix_arguments()])[1]
    with FakeTensorMode():
        assert not run(mix, mix_arguments())[1]


@pytest.mark.parametrize("index", [5, -6, 2**40])
def test_bad_indices_raise_as_torch_does(index):
    def step(carry, row, constants):
        return (carry[0].index_put((row[1],), carry[0][row[0]], accumulate=True),), ()

    cache, good = {}, torch.randint(-5, 5, (4, 20))
    bad = good.clone()
    bad[2, 11] = index
    assert_agrees(step, ((torch.randn(5),), (good, good), ()), cache)
    for rows in ((bad, good), (good, bad)):
        with pytest.raises(IndexError, match="out of bounds"):
            run(step, ((torch.randn(5),), rows, ()), cache=cache)


def with_host(function):
    def step(carry, row, constants):
        shifted, size = host_call(function, (carry[0] + row[0]).T, constants[0])
        return (shifted.T.cos(),), (size,)

    return step, ((torch.zeros(4, 3),), (torch.rand(5, 4, 3),), (torch.rand(()),))


def test_host_calls_run_at_every_step():
    calls = []

    def shift(x, amount):
        calls.append(1)
        return torch.from_numpy(x.numpy() + amount.item()), (x > 1).sum()

    cache, (step, arguments) = {}, with_host(shift)
    assert_agrees(step, arguments, cache)
    calls.clear()
    run(step, arguments, cache=cache)
    assert len(calls) == 5


@pytest.fixture
def ctrl_c_interrupts():
    """A shell's background jobs inherit an ignored SIGINT."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("ctrl_c_interrupts")
@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_exceptions_in_callbacks_propagate(error):
    def shift(x, amount):
        if x.max() > 50:
            signal.raise_signal(signal.SIGINT) if error is KeyboardInterrupt else 1 / 0
        return x + amount, x.sum()

    cache, (step, arguments) = {}, with_host(shift)
    assert_agrees(step, arguments, cache)
    arguments[1][0][3] = 100
    with pytest.raises(error):
        run(step, arguments, cache=cache)


def test_torch_checks_inside_a_step_still_raise():
    def step(carry, row, constants):
        return (), (torch.linalg.cholesky(row[0]),)

    matrices = torch.eye(2) * torch.tensor([1.0, 2.0, -1.0])[:, None, None]
    with pytest.raises(torch.linalg.LinAlgError):
        run(step, ((), (matrices,), ()))


@pytest.fixture
def slow_mix(monkeypatch, tmp_path):
    """``mix`` on a simulated clock, where an eager step takes a millisecond."""
    clock = [0.0]
    monkeypatch.setattr(loop_module, "perf_counter", lambda: clock[0])
    monkeypatch.setenv("PYRODA_CACHE_DIR", str(tmp_path))

    def step(*arguments):
        clock[0] += 1e-3
        return mix(*arguments)

    step.clock = clock
    return step


def test_auto_compiles_long_runs_and_repeated_ones(slow_mix):
    arguments, cache = mix_arguments(50), {}
    results, compiled = run(slow_mix, arguments, "auto", cache)
    assert not compiled
    later = [run(slow_mix, arguments, "auto", cache, remaining=n)[1] for n in (0, 0, 20, 20, 0, 0)]
    assert later == [False] * 5 + [True]
    mixed, compiled = run(slow_mix, arguments, "auto", remaining=10_000)
    assert compiled
    assert_close(mixed, results)


def test_auto_compiles_a_first_step_that_recurs(slow_mix):
    (x, before), rows, (matrix, rate) = mix_arguments(1)
    arguments, cache = ((x, before), rows, (matrix, rate.requires_grad_())), {}
    assert not any(run(slow_mix, arguments, "auto", cache)[1] for _ in range(190))
    results, compiled = [run(slow_mix, arguments, "auto", cache) for _ in range(20)][-1]
    assert compiled
    both = results, run(mix, arguments, False)[0]
    assert_close(*[(carry, torch.autograd.grad(carry[0].sum(), rate)) for carry, _ in both])


def test_auto_takes_a_library_from_disk_for_a_shorter_run(slow_mix):
    arguments = mix_arguments(120)
    assert not run(slow_mix, arguments, "auto")[1]
    run(mix, arguments)
    assert run(slow_mix, arguments, "auto")[1]


def test_auto_warns_only_when_it_would_have_compiled(slow_mix, monkeypatch):
    monkeypatch.setenv("CXX", "/no/such/compiler")
    run(slow_mix, mix_arguments(120), "auto")
    with pytest.warns(PyrodaWarning, match="falls back"):
        run(slow_mix, mix_arguments(), "auto", remaining=10_000)


def test_auto_gives_up_code_that_is_slower(slow_mix, monkeypatch):
    original, cache = loop_module.Program.run, {}

    def crawl(program, block, count):
        slow_mix.clock[0] += count
        return original(program, block, count)

    monkeypatch.setattr(loop_module.Program, "run", crawl)
    used = [run(slow_mix, mix_arguments(), "auto", cache, remaining=10_000)[1] for _ in range(5)]
    assert used == [True, True, True, False, False]


SCRIPT = """
import torch
from tests.compiler.test_loop import assert_agrees, mix, mix_arguments
torch.set_default_dtype(torch.float64)
assert_agrees(mix, mix_arguments())
"""


def test_another_process_fills_the_cache_and_damage_is_repaired(monkeypatch, tmp_path):
    monkeypatch.setenv("PYRODA_CACHE_DIR", str(tmp_path))
    subprocess.run([sys.executable, "-c", SCRIPT], check=True, cwd=Path(__file__).parents[2])
    (library,) = tmp_path.iterdir()
    content = library.read_bytes()
    library.write_bytes(content[: len(content) // 3])
    assert_agrees(mix, mix_arguments())
    assert len(library.read_bytes()) == len(content)

    elsewhere = tmp_path / "copy"
    elsewhere.mkdir()
    (elsewhere / library.name).write_bytes(content)
    monkeypatch.setenv("PYRODA_CACHE_DIR", str(elsewhere))
    monkeypatch.delattr(toolchain.Build, "compile")
    assert_agrees(mix, mix_arguments())


@pytest.mark.parametrize("obstacle", ["read-only", "file"])
def test_an_unusable_cache_directory(obstacle, monkeypatch, tmp_path):
    place = tmp_path / "cache"
    place.touch() if obstacle == "file" else place.mkdir(mode=0o500)
    monkeypatch.setenv("PYRODA_CACHE_DIR", str(place))
    assert_agrees(mix, mix_arguments())
