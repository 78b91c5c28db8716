"""Prefetching in workers, against a DataLoader with the same options, while the expected passes change."""

import multiprocessing
import os
from collections import Counter
from types import SimpleNamespace

import patience
import psutil
import pytest
import torch
from ranks import until
from torch.utils.data import DataLoader, Subset, default_collate, get_worker_info

from torch_gradcode.data import worker
from torch_gradcode.data.feed import Feed, Forecast

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")

SIZE, BATCHES, WORKERS = 12, 20, 3


class Logged:
    """Counts how often each sample is loaded. One of them can be held up, and one raises."""

    def __init__(self, held=None, corrupt=None, spend=lambda: None):
        self.loads = multiprocessing.RawArray("i", len(self))
        self.released = multiprocessing.RawValue("b", 0)
        self.held, self.corrupt, self.spend, self.mark = held, corrupt, spend, 0

    def __len__(self):
        return 2 * SIZE * BATCHES

    def __getitem__(self, key):
        self.loads[key] += 1
        if key == self.held:
            until(lambda: self.released.value, "the release")
        if key == self.corrupt:
            raise OSError(f"sample {key} is corrupt")
        self.spend()
        return {"key": key, "worker": get_worker_info().id, "mark": self.mark, "noise": torch.rand(())}


@pytest.fixture
def clock(monkeypatch):
    """Stops the workers' clocks. A call moves one on so far that its worker looks at its inbox."""
    now = [0.0]
    monkeypatch.setattr(worker, "time", SimpleNamespace(monotonic=lambda: now[0]))
    return lambda: now.append(now.pop() + 2 * worker.SLICE)


class Plan:
    """A rank's home is the first half of each batch. It keeps `kept` of that, and takes `taken` more."""

    def __init__(self, dataset, **options):
        self.kept, self.taken = SIZE, 0
        self.feed = Feed(dataset, {"num_workers": WORKERS, "multiprocessing_context": "fork", **options})
        self.begin()

    def begin(self):
        self.feed.begin(0, 0, BATCHES, Forecast(self.passes, lambda: (self.kept, self.taken)))

    def passes(self, index):
        first = 2 * SIZE * index
        tail = list(range(first + SIZE, first + SIZE + self.taken))
        return [*[tail] * bool(tail), list(range(first, first + self.kept))]

    def step(self, index):
        self.feed.reach(index)
        return [self.feed.load(keys) for keys in self.passes(index)]


def test_a_steady_rank_gets_a_data_loaders_batches_with_its_workers_and_random_numbers():
    plan = Plan(dataset := Logged())
    batches = [plan.step(index)[0] for index in range(BATCHES)]
    assert set(dataset.loads[:]) == {0, 1}
    homes, generator = [plan.passes(index)[0] for index in range(BATCHES)], torch.Generator().manual_seed(0)
    stock = DataLoader(
        Logged(),
        batch_sampler=homes,
        num_workers=WORKERS,
        generator=generator,
        multiprocessing_context="fork",
    )
    torch.testing.assert_close(batches, list(stock), rtol=0, atol=0)


@pytest.mark.parametrize("prefetch_factor", [1, 2, 4])
@pytest.mark.parametrize("taken", [0, SIZE // 2])
def test_no_more_is_loaded_ahead_than_prefetch_factor_says(prefetch_factor, taken):
    plan = Plan(dataset := Logged(), prefetch_factor=prefetch_factor)
    plan.taken, stock = taken, prefetch_factor * WORKERS * SIZE
    for index in range(6):
        plan.step(index)
    until(lambda: sum(dataset.loads[12 * SIZE :]) >= stock, "a full queue")
    patience.idle(0.1)
    assert sum(dataset.loads[12 * SIZE :]) <= stock + SIZE + taken


def test_a_fast_rank_loads_no_sample_twice_when_it_takes_tails_and_gives_them_back():
    plan = Plan(dataset := Logged())
    for index in range(BATCHES):
        plan.taken = 4 if 5 <= index < 12 else 0
        assert [batch["key"].tolist() for batch in plan.step(index)] == plan.passes(index)
    assert max(dataset.loads) == 1


def test_a_pass_that_shrinks_while_it_is_being_loaded_comes_at_its_new_size():
    plan = Plan(dataset := Logged(held=SIZE - 1))
    until(lambda: dataset.loads[SIZE - 1], "the worker's arrival")
    plan.kept = SIZE // 2
    plan.feed.reach(0)
    dataset.released.value = 1
    for index in range(4):
        assert [batch["key"].tolist() for batch in plan.step(index)] == plan.passes(index)


def in_one_call(samples):
    return default_collate(samples), len(samples), get_worker_info() is not None


@pytest.mark.parametrize("wrap", [lambda data: data, lambda data: Subset(data, range(len(data)))])
def test_a_surprise_is_loaded_by_all_workers_ahead_of_their_queues_and_collated_by_one(wrap, clock):
    def spend():
        """A sample takes as long as any message that is on its way."""
        clock()
        patience.idle(0.04, job=[os.getppid()])

    plan = Plan(wrap(dataset := Logged(spend=spend)), collate_fn=in_one_call)
    cover = list(range(SIZE, SIZE + 6))
    batch, size, in_a_worker = plan.feed.load(cover)
    assert (batch["key"].tolist(), size, in_a_worker) == (cover, 6, True)
    assert Counter(batch["worker"].tolist()) == dict.fromkeys(range(WORKERS), 2)
    assert sum(dataset.loads) < 2 * WORKERS * SIZE


class Padded(Logged):
    def __getitems__(self, keys):
        return torch.tensor(keys), len(keys)


def test_getitems_gets_each_pass_in_one_call_and_may_return_anything():
    plan = Plan(Padded(), collate_fn=tuple)
    for index in range(8):
        plan.kept = SIZE if index < 3 else 5
        assert [(keys.tolist(), count) for keys, count in plan.step(index)] == [
            (plan.passes(index)[0], plan.kept)
        ]
    assert plan.feed.load([7, 8, 9, 10])[1] == 4


class Unpicklable(Logged):
    def __getitem__(self, key):
        return lambda: key


def test_samples_that_cannot_pass_between_workers_are_loaded_by_the_one_that_collates():
    plan = Plan(Unpicklable(), collate_fn=lambda samples: [sample() for sample in samples])
    assert plan.feed.load(list(range(SIZE, 2 * SIZE))) == list(range(SIZE, 2 * SIZE))


@pytest.mark.parametrize("corrupt", [2 * SIZE, 2 * SIZE - 1])
def test_a_datasets_error_comes_with_its_pass_and_spoils_no_other(corrupt):
    plan = Plan(Logged(corrupt=corrupt))
    plan.step(0)
    with pytest.raises(OSError, match=f"(?s)in DataLoader worker process.*sample {corrupt} is corrupt"):
        plan.step(1) if corrupt == 2 * SIZE else plan.feed.load(list(range(SIZE, 2 * SIZE)))
    assert plan.step(2)[0]["key"].tolist() == plan.passes(2)[0]


def mark_own_copy(number):
    get_worker_info().dataset.mark += 10 + number


@pytest.mark.parametrize("persistent", [False, True])
def test_worker_init_fn_sees_the_dataset_and_persistent_workers_outlive_an_epoch(persistent):
    before = set(psutil.Process().children())
    plan = Plan(dataset := Logged(), worker_init_fn=mark_own_copy, persistent_workers=persistent)
    assert [int(plan.step(index)[0]["mark"][0]) for index in range(WORKERS)] == [10, 11, 12]
    workers = set(psutil.Process().children()) - before
    plan.feed.end()
    assert len(workers) == WORKERS and all(each.is_running() == persistent for each in workers)
    dataset.mark = 100
    plan.begin()
    assert (int(plan.step(0)[0]["mark"][0]) >= 100) != persistent
    plan.feed = None
    until(lambda: set(psutil.Process().children()) <= before, "the workers' end")


def test_timeout_ends_the_wait_for_a_sample():
    plan = Plan(dataset := Logged(held=0), timeout=0.2)
    with pytest.raises(RuntimeError, match=r"timed out after 0\.2 seconds"):
        plan.step(0)
    dataset.released.value = 1


def failing_start(_):
    raise KeyError("no credentials")


def test_an_error_in_worker_init_fn_reaches_the_loop():
    with pytest.raises(KeyError, match="no credentials"):
        Plan(Logged(), worker_init_fn=failing_start).step(0)


class Crashing(Logged):
    def __getitem__(self, key):
        return os._exit(3) if key == 0 else super().__getitem__(key)


def test_a_workers_death_reaches_the_loop():
    with pytest.raises(RuntimeError, match="DataLoader worker"):
        Plan(Crashing()).step(0)


@pytest.mark.parametrize("context", ["spawn", "forkserver"])
def test_workers_need_not_be_forked(context):
    plan = Plan(range(2 * SIZE * BATCHES), multiprocessing_context=context, num_workers=2)
    assert plan.step(0)[0].tolist() == plan.passes(0)[0]
    assert plan.feed.load([20, 21, 22, 23]).tolist() == [20, 21, 22, 23]
