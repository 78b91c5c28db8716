"""The runner of `make gpu`: its limits, and what it leaves of a part that hangs."""

import os
import subprocess
import sys

import gpu_run
from gpu_run import Part
from ranks import has_ended, until

#: A child in a session of its own, as torchrun's are. It writes to a file, as a test's ranks do.
HANGS = """
import ctypes, os, signal, tempfile, threading, time
def waits_in_a_thread(): time.sleep(600)
def holds_the_gil(): ctypes.PyDLL(None).sleep(600)
def is_frozen(): signal.raise_signal(signal.SIGSTOP); time.sleep(600)
if not (child := os.fork()):
    os.setsid()
    os.dup2(os.open(tempfile.mkdtemp() + "/log-0", os.O_WRONLY | os.O_CREAT), 2)
    is_frozen()
print(child)
threading.Thread(target=waits_in_a_thread).start()
holds_the_gil()
"""


def test_a_part_that_hangs_leaves_every_stack_and_no_process_and_the_next_parts_run(tmp_path):
    parts = [
        Part("hangs", 3, ["-c", HANGS]),
        Part("fails", 60, ["-c", "raise SystemExit('the reason')"]),
        Part("lacks", 60, ["-c", ""], modules=("no_such_module",)),
        Part("works", 60, ["-c", "print('a figure')"], quoted=1),
    ]
    outcomes = gpu_run.run_all(parts, tmp_path, {}, patience=1)
    assert [each.status.split()[0] for each in outcomes] == ["STOPPED", "FAILED", "NOT", "ok"]
    log = (tmp_path / "hangs.log").read_text()
    assert all(f"in {name}" in log for name in ("waits_in_a_thread", "holds_the_gil", "is_frozen"))
    until(lambda: has_ended(int(log.split()[0])), "the child's end")
    report = gpu_run.report({"names": ["Some GPU"], "versions": "torch"}, outcomes, tmp_path)
    assert all(text in report for text in ("SHARED", "the reason", "lacks no_such_module", "a figure"))


def test_the_limits_add_up_to_less_than_9_minutes_and_every_file_exists(tmp_path):
    parts = gpu_run.parts(tmp_path)
    assert gpu_run.ASKING_SECONDS + sum(part.seconds for part in parts) + 2 * gpu_run.DUMP_SECONDS < 540
    files = [name for part in parts for name in part.arguments if name.endswith(".py")]
    assert "tests/exchange/test_gpus.py" in files and all((gpu_run.ROOT / name).exists() for name in files)


def test_a_missing_dependency_is_named_at_once(tmp_path):
    code = "import sys, gpu_run; sys.modules['msgspec'] = None; sys.exit(gpu_run.main())"
    folder = os.path.dirname(gpu_run.__file__)
    ended = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    assert ended.returncode == 1 and "lacks msgspec" in ended.stderr and not ended.stdout


def test_without_a_gpu_it_says_so(tmp_path):
    command = [sys.executable, gpu_run.__file__, f"--logs={tmp_path}"]
    ended = subprocess.run(
        command, env=os.environ | {"CUDA_VISIBLE_DEVICES": ""}, capture_output=True, text=True
    )
    assert ended.returncode == 2 and "torch sees no GPU" in ended.stderr
