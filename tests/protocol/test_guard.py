"""Whom the divergence guard names, and when."""

from torch_gradcode.protocol.guard import TIE_STEPS, Guard
from torch_gradcode.protocol.ranks import Roster


def voted(checksums):
    guard = Guard(roster := Roster(3))
    for rank, checksum in checksums.items():
        roster[rank].apply(3)
        guard.vote(rank, (4, False), checksum)
    return guard


def test_equal_checksums_pass():
    assert voted({0: 7, 1: 7, 2: 7}).problem(100) is None


def test_the_majority_is_right_even_against_rank_0():
    assert "at step 4, the parameters of rank 0 differ" in voted({0: 8, 1: 7, 2: 7}).problem(4)


def test_a_tie_waits_for_a_late_vote_but_not_for_long():
    guard = voted({0: 8, 1: 7})
    assert guard.problem(4) is None
    assert "rank 1 differ from those of rank 0" in guard.problem(4 + TIE_STEPS)
