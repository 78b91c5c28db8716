"""The example scripts, run whole on forked ranks."""

import os
import re
import runpy
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import ranks
import supervised
import torch
import torch.distributed as dist
import torch.nn.functional as F
import torchrun
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"


def run_script(name, world_size, *arguments, prepare=None, start=ranks.start):
    """Rank 0's output. As under torchrun, the ranks meet in a store of their parent's."""
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    environment = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(store.port),
        "TORCHELASTIC_USE_AGENT_STORE": "True",
        "TORCHELASTIC_RESTART_COUNT": "0",
    }

    def job(rank, signals):
        os.environ.update(environment)
        sys.path.insert(0, str(EXAMPLES))
        sys.argv = [name, *map(str, arguments)]
        if prepare:
            prepare(rank, signals)
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")

    ended = ranks.launch(job, world_size, group_timeout=None, fail_fast=True, start=start)
    assert all(each.exit_code == 0 and "Traceback" not in each.output for each in ended), ended
    return ended[0].output


def test_minimal_learns():
    losses = [float(loss) for loss in re.findall(r"\d: loss (\S+)", run_script("minimal.py", 3))]
    assert len(losses) == 5 and losses[-1] < losses[0] / 100


def test_the_spawn_example_learns_without_torchrun():
    command = [sys.executable, EXAMPLES / "with_spawn.py"]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=ranks.LIMIT)
    assert done.returncode == 0, done.stderr
    losses = [float(loss) for loss in re.findall(r"\d: loss (\S+)", done.stdout)]
    assert len(losses) == 5 and losses[-1] < losses[0] / 100


needs_digits = pytest.mark.skipif(not find_spec("sklearn"), reason="needs scikit-learn")


@needs_digits
@pytest.mark.libraries
def test_the_demo_races_on_one_job_and_ends_on_a_table(tmp_path):
    def without_batch_norm(rank, signals):
        # Its statistics depend on how a batch is shared out, which would blur the comparison.
        torch.nn.BatchNorm2d = torch.nn.Identity

    race = ("--redundancy", "ddp", "eager", "on_demand", "--code", "auto", "--epochs", 2, "--delay", 0.01)
    # The last batch of an epoch has two samples for three ranks.
    output = run_script(
        "demo.py",
        3,
        *race,
        "--batch-size",
        359,
        "--log-dir",
        tmp_path,
        prepare=without_batch_norm,
        start=ranks.start_with_libraries,
    )
    rows = re.findall(r"^([a-zDP ]+?) +\S+ s +(\S+)x +\S+% +(\d+)/10$", output, re.MULTILINE)
    assert [row[0] for row in rows] == ["stock DDP", "eager", "on demand"]
    assert rows[0][1:] == ("1.00", "10") and rows[2][2] == "10"
    assert output.rstrip().endswith(f"tensorboard --logdir {tmp_path}")
    ddp, _, on_demand = (
        [point.value for point in EventAccumulator(str(folder)).Reload().Scalars("train/loss")]
        for folder in sorted(tmp_path.iterdir())
    )
    assert len(ddp) == 10 and on_demand == pytest.approx(ddp, rel=1e-3)


@needs_digits
@pytest.mark.libraries
def test_the_demo_reaches_95_percent_without_its_slow_rank(tmp_path):
    steps = 15 * 7

    def hold_in_place_of_sleeping(rank, signals):
        import time

        from torch.optim.optimizer import register_optimizer_step_post_hook

        taken, sleep = [], time.sleep

        def count(*_):
            taken.append(None)
            signals.set(f"steps-{len(taken)}")

        register_optimizer_step_post_hook(count)
        time.sleep = lambda seconds: signals.wait(f"steps-{steps}") if seconds == 1234 else sleep(seconds)

    output = run_script(
        "demo.py",
        7,
        "--delay",
        1234,
        "--log-dir",
        tmp_path,
        prepare=hold_in_place_of_sleeping,
        start=ranks.start_with_libraries,
    )
    assert float(re.search(r"test accuracy +(\S+)%", output)[1]) >= 95
    assert re.search(rf"late +rank 6 in {steps}\b", output)
    (folder,) = tmp_path.iterdir()
    curves = EventAccumulator(str(folder)).Reload()
    assert len(curves.Scalars("train/loss")) == len(curves.Scalars("gradcode/error")) == steps


# Runs a script. In the first attempt, rank 1 dies in step 13, once rank 0 has come as far.
KILLER = """
import os, pathlib, runpy, signal, sys, time
from torch.optim.optimizer import register_optimizer_step_post_hook

folder, taken = pathlib.Path(__file__).parent, []

def count(*_):
    taken.append(None)
    if len(taken) == 14 and os.environ["TORCHELASTIC_RESTART_COUNT"] == "0":
        if os.environ["RANK"] == "0":
            (folder / "arrived").touch()
            signal.pause()
        while not (folder / "arrived").exists():
            time.sleep(0.01)
        (folder / "killed").touch()
        os.kill(os.getpid(), signal.SIGKILL)

register_optimizer_step_post_hook(count)
signal.signal(signal.SIGTERM, signal.SIG_DFL)  # A forked worker has the agent's handler.
sys.argv.pop(0)
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def test_resume_after_a_killed_worker_equals_an_uninterrupted_run(tmp_path):
    (tmp_path / "killer.py").write_text(KILLER)
    options = ("--epochs", 3, "--save-every", 5)
    script = (tmp_path / "killer.py", EXAMPLES / "resume.py", tmp_path / "resumed.pt", *options)
    arguments = ("--nproc-per-node=2", "--max-restarts=1", "--start-method=fork", "--run-path", *script)
    output = torchrun.run(arguments, tmp_path / "log", TORCH_DISABLE_SHARE_RDZV_TCP_STORE="1")
    assert (tmp_path / "killed").exists()
    assert "resuming after step 9, in epoch 1" in output  # An epoch has 8 steps.
    run_script("resume.py", 2, tmp_path / "whole.pt", *options)
    resumed, whole = (torch.load(tmp_path / name) for name in ("resumed.pt", "whole.pt"))
    assert resumed["state"]["step"] == whole["state"]["step"] == 24
    torch.testing.assert_close(resumed["model"], whole["model"])

    with torch.random.fork_rng(devices=[]):
        net, dataset = runpy.run_path(str(EXAMPLES / "resume.py"))["make_task"]()
    optimizer = torch.optim.SGD(net.parameters(), lr=0.1, momentum=0.9)
    for epoch in range(3):
        for batch in torch.randperm(len(dataset), generator=torch.Generator().manual_seed(epoch)).split(128):
            inputs, labels = dataset[batch]
            optimizer.zero_grad()
            F.cross_entropy(net(inputs), labels).backward()
            optimizer.step()
            optimizer.param_groups[0]["lr"] *= 0.995
    torch.testing.assert_close(resumed["model"], net.state_dict())


@pytest.mark.libraries
@pytest.mark.skipif(not find_spec("torchvision"), reason="needs torchvision")
def test_the_image_folder_example_trains_both_contenders_on_both_clusters(tmp_path):
    from PIL import Image

    for number in range(48):
        (folder := tmp_path / "images" / str(number % 2)).mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (40, 36), (5 * number, 200 * (number % 2), 0)).save(folder / f"{number}.jpg")

    def tiny_model(rank, signals):
        from torchvision import models

        layers = (torch.nn.Conv2d(3, 2, 8, 8), torch.nn.AdaptiveAvgPool2d(1), torch.nn.Flatten())
        models.get_model = lambda *_, **__: torch.nn.Sequential(*layers)

    sizes = ["--batch", "1", "--accumulate", "2", "--steps", "2", "--workers", "1"]
    options = ["--data", f"{tmp_path}/images", "--log-dir", str(tmp_path), *sizes]
    output = run_script("image_folder.py", 2, *options, prepare=tiny_model, start=ranks.start_with_libraries)
    assert re.findall(r"^(.*): DDP .* speed-up", output, re.MULTILINE) == ["healthy", "one slow rank"]
    for name in ("healthy/ddp", "healthy/gradcode", "slow/ddp", "slow/gradcode"):
        curves = EventAccumulator(str(tmp_path / name)).Reload()
        assert len(curves.Scalars("seconds_a_step")) == len(curves.Scalars("loss")) == 10
    assert curves.Scalars("gradcode_data_wait/rank_1")


def test_the_streams_example_takes_every_sample_in_full_steps():
    epochs = re.findall(r"epoch \d: (\d+) steps, loss (\S+)", run_script("streams.py", 3))
    assert [int(steps) for steps, _ in epochs] == [2400 // 48] * 2 and float(epochs[-1][1]) < 1e-3


@pytest.mark.libraries
@pytest.mark.skipif(not find_spec("transformers"), reason="needs Transformers")
@pytest.mark.skipif(torch.__version__ < "2.14", reason="needs FSDP2's reset_iter_state")
def test_the_sharded_llama_gets_its_killed_member_back_and_ends_with_the_stock_parameters(tmp_path):
    arguments = ["--steps", "3", "--delay", "0.3", "--folder", str(tmp_path)]

    def job(rank, signals):
        sys.argv = ["sharded_llama.py", *arguments]
        runpy.run_path(str(EXAMPLES / "sharded_llama.py"), run_name="__main__")

    run_script("sharded_llama.py", 6, "--stock", *arguments, start=ranks.start_with_libraries)
    outcome = supervised.launch(job, 6, backend=None, start=ranks.start_with_libraries)
    outcome.succeeded()
    assert "rank 5 was killed by SIGKILL" in outcome.output and "differ from stock HSDP's" in outcome.output
    weights, stock = (torch.load(tmp_path / name) for name in ("weights.pt", "stock.pt"))
    torch.testing.assert_close(weights, stock, rtol=0, atol=1e-5)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert max(each.value for each in events.Scalars("gradcode/ranks_down")) == 1
    assert outcome.lives == [1, 1, 1, 1, 2, 2]
    texts = [each.tensor_proto.string_val[0] for each in events.Tensors("gradcode/restarts/text_summary")]
    assert b"Rank 2 lost its member" in texts[0] and b"Rank 2 is back" in texts[-1]
