"""The short cuts that keep a pass cheap give what the long ways do."""

import random

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from torch_gradcode.data.feed import Feed
from torch_gradcode.training.model.generators import Generators


class Doubled(TensorDataset):
    def __getitem__(self, index):
        return tuple(2 * each for each in super().__getitem__(index))


@pytest.mark.parametrize("keys", [[3], [5, 0, 5, 2], [-1, 2], [np.int64(1), 4]], ids=str)
@pytest.mark.parametrize("options", [{}, {"collate_fn": lambda rows: list(rows[0])}], ids=["stacked", "own"])
@pytest.mark.parametrize("kind", [TensorDataset, Doubled])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last], ids=str)
def test_a_batch_of_tensors_is_the_one_that_a_data_loader_gives(keys, options, kind, layout):
    dataset = kind(torch.randn(6, 3, 2, 2).contiguous(memory_format=layout), torch.arange(6))
    (expected,) = DataLoader(dataset, batch_sampler=[keys], **options)
    batch = Feed(dataset, options).load(keys)
    assert type(batch) is type(expected)
    torch.testing.assert_close(batch, expected, rtol=0, atol=0, check_stride=True)


@pytest.mark.parametrize("draw", [np.random.randn, lambda: random.gauss(0, 1)], ids=["numpy", "random"])
def test_a_generators_state_has_the_normal_number_that_it_holds_in_reserve(draw):
    generators = Generators(torch.device("cpu"))
    drawn = [(generators.read(), draw()) for _ in range(3)]
    for states, number in drawn:
        generators.write(states)
        assert draw() == number and generators.read() != states
