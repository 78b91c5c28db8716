"""Each rank's own stream: every sample counts once, whoever is late and whichever stream ends first."""

import io
import itertools
import signal
import tarfile
from importlib.util import find_spec

import pytest
import torch
import torch.distributed as dist
import toy
from ranks import launch, run, start_with_libraries
from torch import nn
from torch.utils.data import IterableDataset, get_worker_info

import torch_gradcode as gradcode

BATCH, WIDTH = 12, 160


class Numbers(IterableDataset):
    def __init__(self, numbers):
        self.numbers, self.reads, self.epochs = numbers, 0, []

    def set_epoch(self, epoch):
        self.epochs.append(epoch)

    def __iter__(self):
        worker = get_worker_info()
        for number in self.numbers[worker.id :: worker.num_workers] if worker else self.numbers:
            self.reads += 1
            yield {"number": torch.tensor(number), "name": str(number)}


class Resumable(Numbers):
    at = start = 0

    def __iter__(self):
        self.at, self.start = self.start, 0
        for number in self.numbers[self.at :]:
            self.reads, self.at = self.reads + 1, self.at + 1
            yield {"number": torch.tensor(number)}

    def state_dict(self):
        return {"at": self.at}

    def load_state_dict(self, saved):
        self.start = saved["at"]


def own(lengths, rank):
    return range(sum(lengths[:rank]), sum(lengths[: rank + 1]))


def set_up(stream, grace=toy.GRACE, strict=None, **options):
    """With one-hot samples and a linear loss, the gradient says how much each sample counted."""
    net = nn.Linear(WIDTH, 1, bias=False).double()
    transport = options.pop("transport", "auto")
    model = gradcode.GradCodeDDP(
        net, redundancy="on_demand", grace=grace, quorum=2, transport=transport, strict=strict
    )
    return model, gradcode.CodedLoader(stream, model.gradcode, BATCH, **options)


def epoch(model, loader, signals, loop="steps", in_pass=None, micro=None):
    """For each step, the samples whose exact mean its gradient is."""
    for step in toy.steps_of(loader, loop, micro):
        model.zero_grad()
        number = model.gradcode.state_dict()["step"]
        for batch in step:
            if in_pass:
                in_pass(number, 0)
            model(torch.eye(WIDTH).double()[batch["number"]]).mean().backward()
        signals.set(f"decided-{number}")
        weights = model.module.weight.grad[0]
        counted = weights.nonzero()[:, 0].tolist()
        toy.assert_close(weights[counted], torch.full((len(counted),), 1 / len(counted)).double(), 1e-7)
        assert model.gradcode.last_step.error == 0
        yield counted


def assert_each_once(steps, samples):
    assert sorted(itertools.chain(*steps)) == list(samples)


@pytest.mark.parametrize("lengths", [(50, 7, 20), (0, 1, 47), (24, 24, 24)], ids=str)
@pytest.mark.parametrize(("transport", "workers"), [("star", 0), ("collective", 2)])
def test_steps_are_full_while_the_streams_can_fill_them(lengths, transport, workers):
    def job(rank, signals):
        stream = Numbers(own(lengths, rank))
        options = {"num_workers": workers, "multiprocessing_context": "fork"} if workers else {}
        model, loader = set_up(stream, None, transport=transport, **options)
        return [list(epoch(model, loader, signals, micro=3)) for _ in range(2)], stream.epochs

    results = run(job, 3)
    assert results[1] == results[2] == results[0] and results[0][1] == [0, 1]
    whole, rest = divmod(sum(lengths), BATCH)
    for steps in results[0][0]:
        assert_each_once(steps, range(sum(lengths)))
        assert [len(step) for step in steps] == [BATCH] * whole + [rest] * bool(rest)


@pytest.mark.parametrize("transport", ["star", "collective"])
@pytest.mark.parametrize("loop", ["plain", "steps"])
def test_a_late_rank_s_samples_count_in_later_steps(loop, transport):
    lengths = (45, 40, 31)

    def job(rank, signals):
        def in_pass(step, _):
            if (rank, step) == (2, 1):
                signals.wait("decided-4")

        model, loader = set_up(Numbers(own(lengths, rank)), transport=transport, strict=loop == "steps")
        return list(epoch(model, loader, signals, loop, in_pass))

    first, *others = run(job, 3)
    assert others == [first, first]
    assert_each_once(first, range(sum(lengths)))
    assert not set(own(lengths, 2)) & set(itertools.chain(*first[1:5]))
    sizes = [len(step) for step in first]
    assert sizes[:-1] == [BATCH] * 9 if loop == "steps" else sizes[:5] == [12, 8, 12, 12, 12]


def test_accumulation_over_streams_is_the_sum_of_its_batches_means():
    def job(rank, signals):
        model, loader = set_up(Numbers(own((20, 9, 20), rank)), None)
        totals, seen = [], torch.zeros(WIDTH)
        for number, batch in enumerate(loader):
            model.require_backward_grad_sync = bool(number % 2)
            model(torch.eye(WIDTH).double()[batch["number"]]).mean().backward()
            if number % 2:
                totals.append(model.module.weight.grad.sum().item())
                seen += model.module.weight.grad[0] > 0
                model.zero_grad()
        return totals, seen.tolist()

    for totals, seen in run(job, 3):
        assert totals == pytest.approx([2] * len(totals)) and seen == [1] * 49 + [0] * (WIDTH - 49)


@pytest.mark.parametrize("strict", [None, False])
def test_a_dead_rank_s_stream_stops_the_job_unless_it_may_lose_samples(strict):
    def job(rank, signals):
        def in_pass(step, _):
            if (rank, step) == (1, 2):
                signals.die()

        model, loader = set_up(Numbers(own((30, 30, 30), rank)), None, strict=strict)
        return list(epoch(model, loader, signals, in_pass=in_pass))

    ended = launch(job, 3)
    if strict is None:
        assert ended[1].exit_code == -signal.SIGKILL
        assert all("at step 2" in each.error and "rank 1 died" in each.error for each in ended[::2])
        return
    assert [each.exit_code for each in ended] == [0, -signal.SIGKILL, 0]
    assert_each_once(ended[0].value, [*range(38), *range(60, 90)])


@pytest.mark.parametrize("kind", [Numbers, Resumable])
def test_rank_0_s_checkpoint_resumes_every_stream_within_the_epoch(kind):
    lengths = (60, 25, 60)

    def job(rank, signals):
        model, loader = set_up(kind(own(lengths, rank)), None)
        steps = epoch(model, loader, signals)
        before = [next(steps) for _ in range(8)]
        torch.save(loader.state_dict(), file := io.BytesIO())
        model.gradcode.close()
        dist.broadcast_object_list(saved := [file.getvalue()])
        model, loader = set_up(stream := kind(own(lengths, rank)), None)
        loader.load_state_dict(torch.load(io.BytesIO(saved[0]), weights_only=True))
        return before + list(epoch(model, loader, signals)), stream.reads

    steps, reads = zip(*run(job, 3), strict=True)
    assert_each_once(steps[0], range(sum(lengths)))
    assert reads[2] == 60 and (reads[0] < 36) == (kind is Resumable)


def shard_with_webdataset(folder, rank):
    import webdataset

    for shard, numbers in enumerate(
        [range(20), range(20, 25), range(25, 60), range(60, 70)] if rank == 0 else ()
    ):
        with tarfile.open(folder / f"{shard}.tar", "w") as archive:
            for number in numbers:
                member = tarfile.TarInfo(f"{number}.cls")
                member.size = len(str(number))
                archive.addfile(member, io.BytesIO(str(number).encode()))
    dist.barrier()
    shards = webdataset.WebDataset(
        f"{folder}/{{0..3}}.tar", shardshuffle=False, nodesplitter=webdataset.split_by_node
    )
    return shards.decode().map(lambda sample: {"number": sample["cls"]})


def shard_with_datasets(folder, rank):
    import datasets
    from datasets.distributed import split_dataset_by_node

    files = [folder / f"{shard}.jsonl" for shard in range(3)]
    files[rank].write_text("".join(f'{{"number": {number}}}\n' for number in own((20, 5, 45), rank)))
    dist.barrier()
    whole = datasets.IterableDataset.from_generator(_lines, gen_kwargs={"files": list(map(str, files))})
    return split_dataset_by_node(whole, rank, 3)


def _lines(files):
    import json

    for name in files:
        with open(name) as file:
            yield from map(json.loads, file)


@pytest.mark.libraries
@pytest.mark.parametrize("library", ["webdataset", "datasets"])
def test_real_libraries_with_a_stalled_rank_and_a_resume(library, tmp_path):
    if not find_spec(library):
        pytest.skip(f"needs {library}")
    make = shard_with_webdataset if library == "webdataset" else shard_with_datasets

    def job(rank, signals):
        model, loader = set_up(make(tmp_path, rank))
        steps = epoch(model, loader, signals, in_pass=toy.hold(signals, rank, {1: {2}}))
        before = [next(steps) for _ in range(3)]
        saved, late = loader.state_dict(), not set(before[1]) & set(range(25, 60))
        model.gradcode.close()
        dist.barrier()
        model, loader = set_up(make(tmp_path, rank))
        loader.load_state_dict(saved)
        return before + list(epoch(model, loader, signals)), late

    for steps, late in run(job, 3, start=start_with_libraries):
        assert late
        assert_each_once(steps, range(70))


def test_what_cannot_work_on_streams_names_its_remedy():
    def job(rank, signals):
        stream = Numbers(range(40))
        with pytest.raises(ValueError, match='redundancy="on_demand"'):
            gradcode.CodedLoader(stream, gradcode.GradCodeDDP(toy.network(), code="auto").gradcode, BATCH)
        for options in ({"shuffle": True}, {"costs": [1.0]}, {"sampler": range(3)}):
            with pytest.raises(ValueError, match="inside the stream"):
                set_up(stream, **options)
        model, loader = set_up(stream, None)
        with pytest.raises(TypeError, match="no length"):
            len(loader)
        with pytest.raises(RuntimeError, match="use a DataLoader"):
            for _ in loader.steps():
                pass
        with pytest.raises(RuntimeError, match="plain loop with a second backward"):
            for step in loader.steps():
                for batch in itertools.chain(step, step):
                    model(torch.eye(WIDTH).double()[batch["number"]]).mean().backward()
        with pytest.raises(ValueError, match="use the step loop"):
            next(iter(set_up(Numbers([]))[1]))
        return True

    assert run(job, 2) == [True] * 2
