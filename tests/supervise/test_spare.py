"""The spare process, which has imported torch before its worker dies."""

import contextlib
import os
import subprocess
import sys

import psutil
import pytest
from ranks import LIMIT, has_ended, until

from torch_gradcode.net.slots import Slot
from torch_gradcode.supervise import preload

# Stand-ins for torch and for the modules that need it keep these tests from paying for the imports.
TORCH = "import os\nFLAGS = os.environ.get('FLAGS')\nprint('imported', os.getpid())\n"
SITE = """
import sys
from unittest import mock
from torch_gradcode.supervise import preload
preload.OWN_IMPORTS = ()
for name in ("net.registry", "supervise.collectives"):
    sys.modules["torch_gradcode." + name] = mock.Mock(**{"Registry.return_value.ended.return_value": None})
"""
SCRIPT = """
import os, sys, time
was_imported = "torch" in sys.modules
os.environ["FLAGS"] = os.environ.get("FLAGS", "") + "-x"
sys.path.insert(0, os.path.join(os.path.dirname(__file__), "own"))
from torch_gradcode.net.life import current as life
import torch
life.keep_token("token")
life.set_obstacle(None)
life.begin_training(time.time() - 10)
print(os.getpid(), was_imported, torch.FLAGS, os.environ["FLAGS"], os.environ["TORCHELASTIC_RESTART_COUNT"])
input()
"""


@contextlib.contextmanager
def supervising(folder):
    (folder / "own").mkdir()
    (folder / "own" / "torch.py").write_text(TORCH)
    (folder / "sitecustomize.py").write_text(SITE)
    (folder / "train.py").write_text(SCRIPT)
    variables = {"RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "1"}
    variables |= {
        "TORCHELASTIC_USE_AGENT_STORE": "True",
        "PYTHONPATH": os.pathsep.join([str(folder), *sys.path]),
    }
    command = [sys.executable, "-m", "torch_gradcode.supervise", folder / "train.py"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | variables, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("spare_dies", [False, True])
def test_a_spare_imports_torch_as_the_script_did_and_takes_over(tmp_path, spare_dies):
    with supervising(tmp_path) as process:

        def line():
            return process.stdout.readline().split()

        (_, first), started, (_, spare) = line(), line(), line()
        assert started == [first, "False", "-x", "-x", "0"] and spare != first
        if spare_dies:
            psutil.Process(int(spare)).kill()
            until(lambda: has_ended(int(spare)), "the spare has ended")
        psutil.Process(int(first)).kill()
        second = line()[1] if spare_dies else spare
        assert line() == [second, str(not spare_dies), "-x", "-x", "1"]
        next_spare = int(line()[1])
        process.communicate("\n", LIMIT)
        assert process.returncode == 0 and has_ended(next_spare)


@pytest.mark.parametrize("library", [None, "numpy", "comes_first"])
def test_no_spare_imports_torch_ahead_of_a_library_that_came_first(monkeypatch, library):
    monkeypatch.delitem(sys.modules, "numpy", raising=False)
    recorder = preload.ImportRecorder(slot := Slot.create("imports"))
    if library:
        monkeypatch.setitem(sys.modules, library, pytest)
    recorder.find_spec("torch")
    assert preload.is_possible(slot) == (library != "comes_first")
    os.close(slot.descriptor)
