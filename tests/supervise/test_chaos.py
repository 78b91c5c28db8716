from restart_chaos import restart_chaos


def test_a_short_run_of_restarts():
    assert "deaths fired" in restart_chaos(100, 0, "star")
