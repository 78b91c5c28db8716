"""The manual: its Python blocks run and train as one process does, and its links lead somewhere."""

import copy
import multiprocessing
import os
import re
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import Mock

import gpus
import pytest
import ranks
import torch
import torch.distributed as dist
import torch.nn.functional as F
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    IterableDataset,
    Subset,
    TensorDataset,
    WeightedRandomSampler,
)

import torch_gradcode as gradcode

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# No batch of the manual is smaller, so an epoch is one step on all samples, whatever their order.
SAMPLES, RATE = 240, 0.1


def python_blocks():
    for page in PAGES:
        text = page.read_text()
        for block in re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            line = text.count("\n", 0, block.start(1))
            yield f"{page.relative_to(ROOT)}:{line}", block[1]


def kind_of(code):
    if "def test_" in code:
        return "test"
    if "fully_shard" in code:
        return "sharded"
    if "cuda" in code:
        return "gpu"
    return "script" if "init_process_group" in code else "fragment"


def blocks(kind):
    return {place: code for place, code in python_blocks() if kind_of(code) == kind}


def installed(code):
    libraries = {"GradCodeTrainer": "transformers", "lightning": "lightning", "accelerator": "accelerate"}
    libraries.update(SFTTrainer="trl", SentenceTransformer="sentence_transformers")
    return all(find_spec(library) for word, library in libraries.items() if word in code)


def task():
    torch.manual_seed(0)
    inputs = torch.randn(SAMPLES, 6)
    return torch.nn.Linear(6, 3), TensorDataset(inputs, inputs[:, :3].argmax(1))


class OwnStream(IterableDataset):
    def __init__(self, dataset):
        self.samples = list(dataset)[dist.get_rank() :: dist.get_world_size()]

    def __iter__(self):
        worker = torch.utils.data.get_worker_info()
        return iter(self.samples[worker.id :: worker.num_workers] if worker else self.samples)


class WithLoss(torch.nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, x, labels):
        return {"loss": F.cross_entropy(self.net(x), labels)}


class Prelude(dict):
    """A fragment's globals. A name that it uses without defining it is made on first use."""

    def __init__(self, code):
        net, dataset = task()
        super().__init__(
            os=os, torch=torch, dist=dist, F=F, gradcode=gradcode, net=net, dataset=dataset, epochs=1,
            WeightedRandomSampler=WeightedRandomSampler, make_code=gradcode.make_code,
            load_code=gradcode.load_code, weights=[1.0, 2.0] * (SAMPLES // 2),
            lengths=list(range(1, SAMPLES + 1)),
            **dict(zip("abcd", torch.randn(4, 5), strict=True)), payload=torch.empty(5, dtype=torch.bfloat16),
            options=dict(accelerator="cpu", devices=dist.get_world_size() if dist.is_initialized() else 1,
                         max_epochs=1, logger=False, enable_checkpointing=False),
        )  # fmt: skip
        self.update(wandb=Mock(spec=["log"]), mlflow=Mock(spec=["log_metrics"]))  # No test calls a service.
        if "GradCodeTrainer" in code:
            self.update(model=WithLoss(net), dataset=[{"x": x, "labels": y} for x, y in dataset])
        #: Whether `loader` is the script's own DataLoader.
        self.is_own = bool(re.search(r"steps\(loader|prepare\(|GradCodeStrategy", code))
        if "TraceRecorder" in code:
            self["model"] = self["ddp"]

    def __missing__(self, name):
        if not hasattr(self, f"make_{name}"):
            raise KeyError(name)
        self[name] = getattr(self, f"make_{name}")()
        return self[name]

    def make_ddp(self):
        return DistributedDataParallel(self["net"])

    def make_model(self):
        if "ddp" in self:
            return self["ddp"]
        return gradcode.GradCodeDDP(self["net"], grace=None)

    def make_state(self):
        return self["model"].gradcode

    def make_loader(self):
        if self.is_own:
            sampler = None if "accelerator" in self else DistributedSampler(self["dataset"])
            return DataLoader(self["dataset"], SAMPLES // dist.get_world_size(), sampler=sampler)
        return gradcode.CodedLoader(self["dataset"], self["state"], SAMPLES)

    def make_optimizer(self):
        return torch.optim.SGD(self["net"].parameters(), lr=RATE)

    def make_scheduler(self):
        return torch.optim.lr_scheduler.StepLR(self["optimizer"], 1)

    def make_plateau(self):
        return torch.optim.lr_scheduler.ReduceLROnPlateau(self["optimizer"])

    def make_scaler(self):
        return torch.amp.GradScaler("cpu")

    def make_stream(self):
        return OwnStream(self["dataset"])

    def make_open_shard(self):
        return lambda at: Subset(self["dataset"], range(at, SAMPLES, self["state"].code.num_partitions))

    def make_accelerator(self):
        from accelerate import Accelerator

        return Accelerator(cpu=True)

    def make_args(self):
        from transformers import TrainingArguments

        sgd = dict(optim="sgd", learning_rate=RATE, lr_scheduler_type="constant", max_grad_norm=0)
        batch = SAMPLES // dist.get_world_size()
        return TrainingArguments(
            "out", per_device_train_batch_size=batch, num_train_epochs=1, use_cpu=True, **sgd
        )

    def make_lightning(self):
        import lightning

        return lightning

    def make_YourModule(self):
        names = self

        class YourModule(self["lightning"].LightningModule):
            def __init__(self):
                super().__init__()
                self.net = names["net"]

            def training_step(self, batch):
                return F.cross_entropy(self.net(batch[0]), batch[1])

            def configure_optimizers(self):
                return names["optimizer"]

        return YourModule


def run_fragment(place, code):
    """The parameters afterwards. What a fragment has set up and not used is trained for an epoch."""
    print("running", place, flush=True)
    names = Prelude(code)
    exec(compile(code, place, "exec"), names)
    if "state" in names or isinstance(names.get("model"), gradcode.GradCodeDDP):
        if names["state"].last_step is None:
            device = names["net"].weight.device
            loader = names["loader"]
            for step in names["state"].steps(loader) if isinstance(loader, DataLoader) else loader.steps():
                for x, y in step:
                    F.cross_entropy(names["model"](x.to(device)), y.to(device)).backward()
                names["optimizer"].step()
        names["state"].close()
    return [parameter.detach().cpu() for parameter in names["net"].parameters()]


def check_fragment(code, results):
    for other in results[1:]:
        torch.testing.assert_close(other, results[0], rtol=0, atol=0)
    net, dataset = task()
    (inputs, labels), stepped = dataset.tensors, copy.deepcopy(net)
    F.cross_entropy(stepped(inputs), labels).backward()
    torch.optim.SGD(stepped.parameters(), lr=RATE).step()
    if re.search("WeightedRandomSampler|LBFGS", code):  # These take another step than plain SGD's.
        assert F.cross_entropy(F.linear(inputs, *results[0]), labels) < F.cross_entropy(net(inputs), labels)
    else:
        trains = re.search(r"\bstate\b|loader|GradCode\w+\(|\.gradcode\b", code)
        torch.testing.assert_close(results[0], list((stepped if trains else net).parameters()))


def as_under_torchrun(store_port, world_size):
    os.environ.update(
        MASTER_ADDR="127.0.0.1",
        MASTER_PORT=str(store_port),
        LOCAL_WORLD_SIZE=str(world_size),
        OMP_NUM_THREADS="1",
        TORCHELASTIC_USE_AGENT_STORE="True",
        TORCHELASTIC_RESTART_COUNT="0",
    )


@pytest.mark.libraries
def test_the_code_for_cpus_trains_as_one_process_does(tmp_path):
    """The README's script makes the process group, and the fragments go on in it."""
    ((script_place, script),) = blocks("script").items()
    fragments = {place: code for place, code in blocks("fragment").items() if installed(code)}
    (tmp_path / "design.csv").write_text("".join(f"{i},{(i + 1) % 16},{(i + 3) % 16}\n" for i in range(16)))
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    port = store.port

    def job(rank, signals):
        as_under_torchrun(port, 3)
        os.chdir(tmp_path)
        multiprocessing.set_start_method("fork", force=True)  # For a loader's workers.
        exec(compile(script, script_place, "exec"), names := {})
        names["model"].gradcode.close()
        return names["net"].weight.detach(), [run_fragment(*each) for each in fragments.items()]

    found = ranks.run(job, 3, group_timeout=None, limit=ranks.LIMIT, start=ranks.start_with_libraries)
    weights, results = zip(*found, strict=True)
    for weight in weights:  # The script's task is to add up its inputs.
        torch.testing.assert_close(weight, torch.ones(1, 16), rtol=0, atol=0.05)
    for (place, code), *each in zip(fragments.items(), *results, strict=True):
        print("checking", place)
        check_fragment(code, each)


@pytest.mark.gpu
@pytest.mark.parametrize("place", blocks("gpu"))
def test_the_code_for_gpus_trains_as_one_process_does(place):
    code = blocks("gpu")[place]
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    port = store.port

    def job(rank, signals):
        as_under_torchrun(port, 2)
        return run_fragment(place, code)

    check_fragment(code, gpus.run(job, 2, group_timeout=None))


@pytest.mark.skipif(torch.__version__ < "2.14", reason="needs FSDP2's reset_iter_state")
@pytest.mark.parametrize("place", blocks("sharded"))
def test_the_code_for_sharded_models_trains_as_one_process_does(place):
    code = blocks("sharded")[place]

    def job(rank, signals):
        (names := Prelude(code)).update(device="cpu", replicas=2, shards=2)
        exec(compile(code, place, "exec"), names)
        names["state"].close()
        return [parameter.full_tensor().detach() for parameter in names["net"].parameters()]

    check_fragment(code, ranks.run(job, 4))


@pytest.mark.parametrize("place", blocks("test"))
def test_a_sample_test_passes(place):
    exec(compile(blocks("test")[place], place, "exec"), names := {})
    (test,) = (value for name, value in names.items() if name.startswith("test_"))
    test()


def test_epochs_count_as_the_api_page_says():
    def job(rank, signals):
        names = Prelude("")
        loader = gradcode.CodedLoader(names["dataset"], names["state"], SAMPLES // 4)

        def loop(steps=None):
            """The epoch within the loop, and after it."""
            for number, step in enumerate(loader.steps(), 1):
                within = loader.epoch
                if steps == 0:
                    break
                for x, y in step:
                    F.cross_entropy(names["model"](x), y).backward()
                if number == steps:
                    break
            return within, loader.epoch

        return [loop(), loop(steps=2), loop(), loop(steps=0), loop()]

    assert ranks.run(job, 2) == [[(0, 1), (1, 1), (2, 3), (3, 3), (3, 4)]] * 2


def test_the_monitoring_page_names_the_tags_that_a_run_writes(tmp_path):
    def job(rank, signals):
        net, dataset = task()
        model = gradcode.GradCodeDDP(net, redundancy="on_demand", log_dir=tmp_path, audit_every=2)
        loader = gradcode.CodedLoader(
            dataset, model.gradcode, 12, num_workers=1, multiprocessing_context="fork"
        )
        for step in loader.steps():
            for x, y in step:
                F.cross_entropy(model(x), y).backward()
        model.gradcode.close()

    def tags(folder):
        found = EventAccumulator(str(folder)).Reload().Tags()
        return {re.sub(r"rank_\d+", "rank_i", tag) for tag in found["scalars"] + found["images"]}

    ranks.run(job, 2)
    named = set(re.findall(r"`(gradcode\w*/\w+)`", (ROOT / "docs" / "monitoring.md").read_text()))
    compared = {tag for tag in named if tag.startswith("gradcode_compare/")}
    supervised = {"gradcode/ranks_down", "gradcode/restarts"}  # tests/supervise reads these.
    assert named - compared - supervised == tags(tmp_path)
    assert compared and compared <= tags(tmp_path / "rank_1") | tags(tmp_path / "error")


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_relative_link_resolves(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_readme_links_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"]({page.relative_to(ROOT)})" not in readme] == []
