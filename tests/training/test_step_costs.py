"""The short cuts that keep a pass cheap give what the long ways do."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from torch_gradcode.data.feed import Feed
from torch_gradcode.training.model.side_effects import _NumpyGenerator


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


def test_every_draw_from_numpy_is_noticed_also_of_a_normal_number_in_reserve():
    generator, saved = _NumpyGenerator(), np.random.get_state()
    for draw in (np.random.rand, *[np.random.randn] * 3, int, lambda: np.random.set_state(saved)):
        draw()
        _, key, *rest = np.random.get_state()
        assert generator.read()[1] == (key.tobytes(), *rest)
