import pytest
from ops.backends import select


@pytest.fixture(params=["avx512", "avx2", "portable", "torch"])
def backend(request, monkeypatch):
    select(monkeypatch, request.param)
