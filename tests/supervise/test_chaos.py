import pytest
from restart_chaos import restart_chaos


@pytest.mark.parametrize("transport", ["star", "collective"])
def test_a_short_run_of_restarts(transport):
    assert "deaths fired" in restart_chaos(100, 0, transport)
