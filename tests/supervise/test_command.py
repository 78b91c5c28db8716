"""The command as users run it: under torchrun, and with signals."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import torch
import torchrun
import toy
from ranks import LIMIT, has_ended, until
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_gradcode.supervise import supervisor

SUPERVISE = ["-m", "torch_gradcode.supervise"]
WAITING = """
import os, pathlib, signal, subprocess, sys, time
for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, lambda number, _: (print("got", number), sys.exit(9)))
child = subprocess.Popen([sys.executable, "-c", "import signal, time; signal.signal(2, signal.SIG_IGN); "
                          "signal.signal(15, signal.SIG_IGN); print(flush=True); time.sleep(600)"], stdout=-1)
child.stdout.readline()
print(os.getpid(), child.pid)
time.sleep(600)
"""


def environment(**more):
    variables = {"PYTHONPATH": os.pathsep.join(sys.path), "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    return {**os.environ, **variables, **more}


def alone(**more):
    own = {"RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "1"}
    return environment(**{**own, "TORCHELASTIC_USE_AGENT_STORE": "True", **more})


def test_an_unchanged_script_under_torchrun_survives_the_death_of_rank_0(tmp_path):
    arguments = ["--nproc-per-node=2", *SUPERVISE, Path(__file__).with_name("train.py"), tmp_path]
    output = torchrun.run(arguments, tmp_path / "log", PYTHONPATH=os.pathsep.join(sys.path))
    assert output.count("gradcode: the worker") == 1 and "leaked" not in output
    assert "the worker of rank 0 was killed by SIGKILL. Restart 1 of 5 follows." in output
    first, second = (torch.load(tmp_path / f"weights-{rank}.pt") for rank in range(2))
    assert all(map(torch.equal, first, second))
    toy.assert_close(first, toy.replay(4 * toy.STEPS))
    events = EventAccumulator(str(tmp_path / "curves"), size_guidance={"scalars": 0, "tensors": 0}).Reload()
    texts = b" ".join(e.tensor_proto.string_val[0] for e in events.Tensors("gradcode/restarts/text_summary"))
    assert b"Rank 0 died" in texts and b"Rank 0 is back" in texts
    down = [point.value for point in events.Scalars("gradcode/ranks_down")]
    assert max(down) == 1 and down[-1] == 0


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
@pytest.mark.parametrize("frozen", [False, True])
def test_a_signal_to_the_supervisor_leaves_no_process_behind(tmp_path, name, frozen):
    (script := tmp_path / "waiting.py").write_text(WAITING)
    number = signal.Signals[name]
    with subprocess.Popen(
        [sys.executable, *SUPERVISE, script],
        env=alone(TMPDIR=str(tmp_path)),
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            worker, child = map(int, process.stdout.readline().split())
            assert not any("libtorch" in each.path for each in psutil.Process(process.pid).memory_maps())
            if frozen:
                os.kill(worker, signal.SIGSTOP)
            process.send_signal(number)
            until(lambda: has_ended(worker) and has_ended(child), "the worker and its child have ended")
            assert process.wait(LIMIT) == (-number if name == "SIGKILL" else 9)
            assert process.stdout.read() == ("" if name == "SIGKILL" else f"got {number}\n")
        finally:
            process.kill()


def test_an_error_before_training_ends_the_job_with_its_traceback(tmp_path):
    (tmp_path / "broken.py").write_text("import sys\nraise ValueError(sys.argv[1:])\n")
    command = [sys.executable, *SUPERVISE, "-m", "broken", "--tries", "x"]
    done = subprocess.run(command, env=alone(), cwd=tmp_path, capture_output=True, text=True, timeout=LIMIT)
    assert done.returncode == 1 and done.stderr.count("ValueError: ['--tries', 'x']") == 1
    assert "It is not restarted, as training had not begun" in done.stderr and "worker.py" not in done.stderr


def test_rank_0s_supervisor_keeps_the_store_where_the_launcher_has_none(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    for name, value in alone(MASTER_PORT=str(port), TORCHELASTIC_USE_AGENT_STORE="False").items():
        monkeypatch.setenv(name, value)
    store = supervisor._host_store()
    store.set("key", "value")
    assert next(torch.distributed.rendezvous("env://"))[0].get("key") == b"value"


@pytest.mark.parametrize(
    ("arguments", "without", "remedy"),
    [
        ([__file__], "RANK", "Launch this with torchrun"),
        (["missing.py"], "", "Give the script's path"),
        (["--tries", "-1", __file__], "", "use 0 or more"),
        (["--hung-after", "0", __file__], "", "use 1 or more seconds"),
        (["--hung-after", "nan", __file__], "", "use 1 or more seconds"),
    ],
)
def test_a_wrong_command_names_the_remedy(monkeypatch, capsys, arguments, without, remedy):
    monkeypatch.setattr(os, "environ", {name: value for name, value in alone().items() if name != without})
    with pytest.raises(SystemExit, match="2"):
        supervisor.main(arguments)
    assert remedy in capsys.readouterr().err


def test_a_short_secret_is_refused_without_being_shown(monkeypatch, capsys):
    monkeypatch.setattr(os, "environ", alone(GRADCODE_SECRET="fifteen-letters"))
    with pytest.raises(SystemExit, match="2"):
        supervisor.main([__file__])
    assert "under 16 characters" in (said := capsys.readouterr().err) and "fifteen" not in said


@pytest.mark.parametrize(
    ("flags", "hosts", "warns"),
    [
        ("--rdzv-backend=c10d", 2, True),
        ("--rdzv_backend etcd", 2, True),
        ("--rdzv-backend=c10d", 1, False),
        ("--node-rank=0", 2, False),
    ],
)
def test_a_rendezvous_that_would_restart_all_workers_is_warned_of(tmp_path, flags, hosts, warns):
    (script := tmp_path / "empty.py").touch()
    launcher = "import subprocess, sys; subprocess.run([sys.executable, *sys.argv[-3:]], check=True)"
    command = [sys.executable, "-c", launcher, *flags.split(), *SUPERVISE, script]
    variables = alone(WORLD_SIZE=str(hosts), LOCAL_WORLD_SIZE="1")
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=LIMIT, check=True)
    assert ("--rdzv-backend=gradcode" in done.stderr) == warns
