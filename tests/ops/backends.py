"""Choosing the CPU backend in a test."""

import pytest

from torch_gradcode.ops import native

COMPILED = native.extension.cpu_backends() if native.extension else []


def select(monkeypatch, name):
    if name == "torch":
        monkeypatch.setattr(native, "extension", None)
    elif name not in COMPILED:
        pytest.skip(f"the {name} kernel is not built, or this processor cannot run it")
    monkeypatch.setattr(native, "cpu_backend", name)
