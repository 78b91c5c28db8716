"""The kernel beside Python threads, forks and interpreter exit."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch

from torch_gradcode import ops
from torch_gradcode.ops import native

pytestmark = pytest.mark.skipif(native.extension is None, reason="the kernel is not built")

LARGE = 4_000_000

# Without torch, whose import would take most of the test's time.
PRELUDE = f"""
import os, threading, numpy, _torch_gradcode as kernel
def combine():
    source, out = numpy.ones((2, {LARGE}), numpy.float32)
    used = kernel.combine_cpu(out.ctypes.data, 0, [source.ctypes.data], 0, [3], out.size, 2, "portable")
    return used == 2 and (out == 3).all()
def combine_forever():
    data = numpy.ones({LARGE}, numpy.float32)
    while True:
        kernel.combine_cpu(data.ctypes.data, 0, [data.ctypes.data], 0, [1], data.size, 2, "portable")
for _ in range(3):
    threading.Thread(target=combine_forever, daemon=True).start()
assert combine()
"""


def run_script(script):
    process = subprocess.run(
        [sys.executable, "-c", PRELUDE + script], capture_output=True, text=True, timeout=60
    )
    assert process.returncode == 0, process.stderr
    return process.stdout.split()


@pytest.mark.parametrize(("allowed", "count", "expected"), [(1, LARGE, 1), (3, LARGE, 3), (3, 100_000, 1)])
def test_uses_torchs_thread_count_for_large_inputs_only(monkeypatch, allowed, count, expected):
    used, combine_cpu = [], native.extension.combine_cpu
    spy = SimpleNamespace(combine_cpu=lambda *arguments: used.append(combine_cpu(*arguments)))
    monkeypatch.setattr(native, "extension", spy)
    monkeypatch.setattr(torch, "get_num_threads", lambda: allowed)
    out = ops.combine_into(torch.empty(count), [torch.ones(count)], [2])
    assert used == [expected] and out.eq(2).all()


def test_concurrent_callers():
    source = torch.arange(float(LARGE // 2))

    def correct(weight):
        return torch.equal(
            ops.combine_into(torch.empty_like(source), [source] * 2, [weight, 1]), source * (weight + 1)
        )

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(correct, [1, 2, 3, 4] * 4))


def test_releases_the_gil():
    data, inside, seen, stop = torch.ones(LARGE), [False], threading.Event(), threading.Event()

    def watch():
        while not stop.wait(0.0002):
            if inside[0]:
                seen.set()

    watcher, interval = threading.Thread(target=watch), sys.getswitchinterval()
    sys.setswitchinterval(1000)  # the watcher now runs only when this thread lets go of the GIL
    try:
        watcher.start()
        for _ in range(1000):
            inside[0] = True
            ops.combine_into(data, [data], [1])
            inside[0] = False
            if seen.is_set():
                break
    finally:
        sys.setswitchinterval(interval)
        stop.set()
        watcher.join()
    assert seen.is_set()


def test_a_child_forked_during_a_combine_still_uses_threads():
    script = """
for _ in range(5):
    child = os.fork()
    if child == 0:
        os._exit(0 if combine() else 1)
    print(os.waitpid(child, 0)[1])
"""
    assert run_script(script) == ["0"] * 5


def test_exit_is_clean_while_daemon_threads_combine():
    # The slow finaliser keeps the interpreter alive until the threads ask for the GIL.
    script = """
import sys, time
class Slow:
    def __del__(self, sleep=time.sleep):
        sleep(0.2)
sys.modules["slow"] = Slow()
print("done")
"""
    assert run_script(script) == ["done"]
