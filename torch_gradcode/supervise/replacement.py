"""Before a first process runs its script: finding out whether the job is running, and taking a lost place."""

import contextlib
import os
import time

from ..net import handshake
from ..net.life import SECRET, Life
from ..net.registry import Advert, Noticeboard
from ..protocol.messages import GradCodeError

LOOK_SECONDS = 0.1


def join_running_job(life: Life) -> None:
    """The store may still advertise a job that has ended. The next job's rank 0 takes that down."""
    rank, board, began = int(os.environ["RANK"]), Noticeboard(), time.monotonic()
    while (advert := board.read()) is not None:
        with contextlib.suppress(OSError):
            return _take_place(life, rank, advert)
        if rank == 0:
            board.clear()
        elif time.monotonic() > began + advert.timeout:
            raise GradCodeError(
                f"rank 0 of the job in this store does not answer at {advert.address['tcp'][0]}. Check that "
                "the job still runs, and that this host can reach it"
            )
        time.sleep(LOOK_SECONDS)


def _take_place(life: Life, rank: int, advert: Advert) -> None:
    """Raises OSError if nobody answers."""
    token = life.keep_token(advert.nonce) if advert.nonce and life.secret else ""
    try:
        tenant, journal = handshake.take_place(advert.address, token, rank)
    except handshake.Refused:
        if advert.nonce is None:
            why = f"was started without {SECRET}, so no host can take another's place. Set it on all hosts"
        elif rank == 0:
            why = "rank 0's host cannot be replaced. End the job, and resume it from a checkpoint"
        elif life.secret is None:
            why = f"{SECRET} is not set on this host. Set it to the job's, to take a lost host's place"
        else:
            why = f"has another {SECRET} than this host, or fewer ranks. Give this host the job's settings"
        raise GradCodeError(f"the job is running already, and {why}") from None
    life.journal.adopt(journal)
    life.set_tenant(rank, tenant)
    life.set_obstacle(None)
