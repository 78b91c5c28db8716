from random_loops import try_loops


def test_exact_updates_of_random_loops_equal_one_process():
    seen = try_loops([*range(17), 50, 120, 156])  # The last three have each found a fault.
    assert seen["exact with a rank late"] and seen["with a rank stale"]
