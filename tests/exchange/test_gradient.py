"""A gradient's way into buckets and back."""

import random

import pytest
import torch

from torch_gradcode.exchange.gradient import GradientFormat, Part, combine, from_buckets, real

FORMS = [
    lambda: torch.randn(4, 5),
    lambda: torch.randn(5, 4).t(),
    lambda: torch.randn(40),
    lambda: torch.randn(()),
    lambda: torch.randn(0, 3),
    lambda: torch.randn(2, 3, 1, 1).contiguous(memory_format=torch.channels_last),
    lambda: torch.randn(3, 2, dtype=torch.complex64),
]


@pytest.mark.parametrize("repeats", [True, False])
def test_gradients_come_back_from_their_buckets_as_they_went_in(repeats):
    forms = FORMS * 12 if repeats else random.Random(0).choices(FORMS, k=84)
    gradients = [form() for form in forms]
    layout = GradientFormat(gradients, [torch.float32] * len(gradients), (256, 2048), None)
    tensors = [
        combine(
            bucket.new(layout.device), bucket, [(Part([list(map(real, gradients[bucket.span]))], [1]), 1)]
        )
        for bucket in layout.buckets
    ]
    views = from_buckets(layout, tensors, None).gradients
    assert len(tensors) > 2
    for view, gradient in zip(views, gradients, strict=True):
        assert torch.equal(view, gradient) and view.stride() == gradient.stride()
        # `zero_grad` detaches in place, and a stamp tells by the version which gradient was touched.
        assert view.detach_().mul_(2)._version == 1
