from random_loops import try_loops


def test_exact_updates_of_random_loops_equal_one_process():
    seen = try_loops(range(20))
    assert seen["exact with a rank late"] and seen["with a rank stale"]
