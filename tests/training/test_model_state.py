"""What a snapshot and a discarded task do to the state that modules and scripts keep."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from torch_gradcode.protocol.messages import Kind
from torch_gradcode.protocol.shares.tasks import Task
from torch_gradcode.training.model import snapshot, tracking
from torch_gradcode.training.model.counts import Counts
from torch_gradcode.training.model.meters import Meters


class Versioned(nn.Linear):
    """As torch's observers do, it takes a state dict without a version for an old one."""

    _version = 2

    def _load_from_state_dict(self, state_dict, prefix, local_metadata, *rest):
        if local_metadata.get("version", 1) < 2:
            state_dict[f"{prefix}weight"] = state_dict[f"{prefix}weight"].T
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)


@pytest.mark.parametrize("keep", [lambda state: state, snapshot.Frozen.of], ids=["live", "frozen"])
def test_a_snapshot_loads_as_the_current_version_of_each_module(keep):
    donor, recipient = (nn.Sequential(Versioned(3, 3)) for _ in range(2))
    recipient.load_state_dict(snapshot.unpack(snapshot.pack({"model": keep(donor.state_dict())}))["model"])
    assert torch.equal(recipient[0].weight, donor[0].weight)


@pytest.mark.parametrize(
    "discarded", [Task(Kind.IDLE), Task(Kind.GRADIENT, 0)], ids=["spare", "started over"]
)
def test_a_discarded_task_before_one_that_counts_leaves_sums_and_extremes_right(discarded):
    torchmetrics = pytest.importorskip("torchmetrics")
    kinds = (torchmetrics.MeanMetric, torchmetrics.MaxMetric, torchmetrics.MinMetric)
    meters = Meters(0, metrics := nn.ModuleList(kind() for kind in kinds))
    meters.begin_loop()
    for task, values in ((discarded, [3.0]), (Task(Kind.GRADIENT, 0), [1.0, 3.0, 8.0])):
        meters.begin_task(task)
        for metric in metrics:
            metric.update(torch.tensor(values))
    meters.settle(SimpleNamespace(counts=lambda rank, number: True))
    assert [metric.compute().item() for metric in metrics] == [4.0, 8.0, 1.0]


def test_a_tracked_set_and_array_are_restored_where_the_script_holds_them():
    donor = tracking.stateful({"seen": {1, 2}, "confusion": np.eye(2)})
    seen, confusion = {7}, np.zeros((2, 2))
    recipient = tracking.stateful({"seen": seen, "confusion": confusion})
    recipient.load_state_dict(snapshot.unpack(snapshot.pack(donor.state_dict())))
    assert seen == {1, 2} and confusion.tolist() == [[1, 0], [0, 1]]


def test_a_new_process_gets_the_counts_that_a_module_keeps_in_numpy_and_in_containers():
    donor, recipient = nn.Identity(), nn.Identity()
    vars(donor).update(temperature=np.float64(0.5), usage=np.arange(3), visits=[4], scale=2.0)
    vars(recipient).update(temperature=1.0, usage=np.zeros(3, int), visits=[0], scale=None)
    (counts := Counts(donor)).follow(["temperature", "usage", "visits.0", "scale"])
    Counts(recipient).write(snapshot.unpack(snapshot.pack(counts.read(before_step=False))))
    assert (recipient.temperature, recipient.visits, recipient.scale) == (0.5, [4], 2.0)
    assert recipient.usage.tolist() == [0, 1, 2]
