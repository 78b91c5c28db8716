"""What rank 0 tells the ranks about each other's own loaders."""

import pytest

from torch_gradcode.protocol.actions import Send
from torch_gradcode.protocol.backlog import Backlog
from torch_gradcode.protocol.listings import Directory, same_data
from torch_gradcode.protocol.membership import Membership
from torch_gradcode.protocol.messages import Horizon, Listing, Lookup, Outlook, Stop, Waiting
from torch_gradcode.protocol.policy import Policy
from torch_gradcode.protocol.ranks import Roster

DATA = (96, 11, 12)


def listing(rank, stop, first=0, total=None, pattern=0, data=DATA, epoch=0, promised=False):
    return Listing(rank, epoch, first, stop, 1, total, f"[{rank}]", rank, pattern, data, promised)


class Desk:
    """A directory for three ranks."""

    def __init__(self, strict=True):
        policy, self.actions = Policy(3, "on_demand", strict=strict, timeout=10), []
        roster = self.roster = Roster(3)
        self.members = Membership(policy, roster, Backlog(4, False, roster, self.actions), self.actions)
        self.directory = Directory(policy, roster, self.members, self.actions)

    def hear(self, *messages, now=0.0, under_way=False):
        """Gives what is sent, with its receivers."""
        for each in messages:
            self.directory.receive(*(each.rank, each) if isinstance(each, Listing) else each, now)
        self.directory.advance(under_way, now)
        sent = [
            (sorted(each.ranks), each.message)
            for each in self.actions
            if isinstance(each, Send) and each.ranks
        ]
        self.actions.clear()
        return sent


@pytest.mark.parametrize(
    ("others", "same"),
    [
        ((96, 11, 12), True),
        ((96, 0, 12), True),
        ((96, 11, 13), False),
        ((95, 11, 12), False),
        ((96, 0, 0), None),
    ],
)
def test_only_the_parts_of_samples_that_repeat_are_compared(others, same):
    assert same_data([DATA, others]) is same


def test_no_step_begins_before_every_rank_has_listed_it():
    desk = Desk()
    assert desk.hear(listing(0, 8), listing(1, 16)) == []
    assert desk.hear(listing(2, 12)) == [([0, 1, 2], Horizon(0, True, 8, (), (), 3))]
    assert desk.hear((1, Waiting(8, 0, 8, dry=False))) == []
    further = Horizon(0, True, 12, (10, None, None), (), 3)
    assert desk.hear(listing(0, 10, first=8, total=10)) == [([0, 1, 2], further), ([1], further)]


def test_one_rank_with_other_data_keeps_all_batches_at_home():
    ((_, horizon),) = Desk().hear(listing(0, 8), listing(1, 8), listing(2, 8, data=(96, 11, 13)))
    assert not horizon.moves and horizon.covers(1000)


def test_a_lookup_waits_for_its_listing_and_outlives_the_rank():
    desk = Desk()
    desk.hear(*[listing(rank, 8) for rank in range(3)])
    assert desk.hear((1, Lookup(2, 0, 9))) == []
    assert desk.hear(later := listing(2, 16, first=8)) == [([1], later)]
    desk.members.remove(2, "died", 0.0)
    assert desk.hear((0, Lookup(2, 0, 15))) == [([0], later)]


@pytest.mark.parametrize("dealt", [True, False])
def test_beyond_a_dead_ranks_listing_its_batches_are_derived_or_the_job_stops(dealt):
    desk = Desk()
    desk.hear(*[listing(rank, 8, pattern=dealt) for rank in range(3)])
    desk.members.remove(2, "died", 0.0)
    renewed = [listing(rank, 16, first=8, pattern=dealt) for rank in range(2)]
    _, last = desk.hear(*renewed, (0, Waiting(8, 0, 8, dry=False)))[-1]
    if dealt:
        assert (last.stop, last.derived) == (16, (2,))
    else:
        assert isinstance(last, Stop) and "no other rank can load the batches of rank 2" in last.reason


@pytest.mark.parametrize("promised", [True, False])
def test_an_epoch_begins_without_a_late_rank_only_if_the_loader_promises_one_order(promised):
    desk = Desk()
    desk.hear(*[listing(rank, 4, total=4, pattern=1, promised=promised) for rank in range(3)])
    desk.roster.step, desk.roster[2].missed_at = 4, 3
    sent = desk.hear(*[listing(rank, 4, total=4, pattern=2, epoch=1, promised=promised) for rank in range(2)])
    assert [(horizon.totals, horizon.derived) for _, horizon in sent] == [((4, 4, 4), (2,))] * promised


def test_an_epoch_ends_only_when_all_ranks_have_run_dry():
    desk, dry = Desk(), Waiting(0, 0, 5, dry=True)
    assert desk.hear((0, dry), (1, dry)) == []
    assert desk.hear(under_way=True) == [([rank], Outlook(0, 0, ended=False)) for rank in (0, 1)]
    assert desk.hear(*[(rank, dry) for rank in range(3)]) == [
        ([r], Outlook(0, 0, ended=True)) for r in range(3)
    ]


def test_a_rank_that_never_lists_is_evicted_at_the_timeout():
    desk = Desk()
    assert desk.hear(listing(0, 8), listing(1, 8), (0, Waiting(0, 0, 0, dry=False))) == []
    assert desk.directory.wake_at == 10 and desk.hear(now=9.9) == []
    ((ranks, stop),) = desk.hear(now=10.0)
    assert ranks == [2] and stop.evicted and "did not come to step 0" in stop.reason
