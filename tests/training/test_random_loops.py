from random_loops import try_loops


def test_exact_updates_of_random_loops_equal_one_process():
    seen = try_loops([*range(9), 50, 120, 156])  # The last three have each found a fault.
    assert seen["exact with a rank late"] and seen["with a rank stale"]


def test_random_loops_with_whole_passes_equal_stock_ddp():
    seen = try_loops([*range(11), 129], coupled=True)  # The last has found a fault.
    assert seen["as stock DDP with a piece moved"] and seen["as stock DDP with a skip"]
