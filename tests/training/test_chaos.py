from chaos import chaos


def test_a_short_chaos_run():
    assert "all 10 faults fired" in chaos(150, 1, "on_demand", "collective")
