"""A job and its faults from a seed, and what must have become of it."""

import math
from functools import cache, partial
from random import Random

import numpy as np

from torch_gradcode.codes import make_code
from torch_gradcode.protocol import messages
from torch_gradcode.protocol.messages import CLOSING

from .invariants import binary_codes, run
from .world import PASS, TRIES, World

#: Faults strike as one of these is sent, since chance alone would seldom hit those moments.
MOMENTS = (
    "Decision Chunk Result Cover Snapshot Promise Give Regroup Reduce Prepare Hello Join Call Detach Fetch "
    "Commit Answer Reference Claim Vote Seating Heartbeat"
)
#: Each of these seeds has found a bug.
FOUND = "662 782 1471 1512 2904 6055 7439 8588 16062 32401 36336 46670 56822 74986 92350 93624"
CI_SEEDS = (*range(600), *map(int, FOUND.split()))
PATIENT = 500.0  # A timeout that no passing fault comes near.
CALM_STEPS = 30


@cache
def _auto(size):
    return make_code("auto", size, **({"replication": 3} if size > 2 else {}))


@cache
def _pairs():
    return make_code("pairs", 3)


@cache
def _weighted():
    return [make_code("cyclic_mds", 6, replication=3), make_code("expander", 8, replication=3)]


def job(seed, transcribe=False):
    random = Random(seed)

    def chance(probability):
        return random.random() < probability

    # Ranks then keep falling behind and rejoining, often between two gradients of a batch.
    cramped = chance(0.35)
    on_demand, step_loop, collective = chance(0.65), chance(0.6), chance(0.5)
    restarts = chance(0.25 if cramped else 0.65)
    size = random.randint(9, 64) if chance(0.006) else random.choice([2, 3, 3, 3, 4, 4, 5])
    # Some jobs aim at a moment that needs several things to coincide.
    aim = {7: _start_over_with_covers_out, 13: _lose_seat_to_a_stale_rank}.get(seed % 20)
    aim = {3: _stall_in_a_backward, 16: _restart_a_new_first_host, 22: _fork_a_step}.get(seed % 40, aim)
    if aim is _start_over_with_covers_out:
        cramped, on_demand, step_loop, collective, size = False, True, True, True, random.choice([4, 5])
    elif aim is _lose_seat_to_a_stale_rank:
        cramped, restarts, size = True, True, max(3, size)
    elif aim is _stall_in_a_backward:
        cramped, on_demand, collective, size = False, False, True, max(3, size)
    elif aim in (_restart_a_new_first_host, _fork_a_step):
        cramped, restarts, size = False, True, max(3, size)
    without_rank_0 = restarts and (chance(0.5) or aim is _fork_a_step)
    # Without redundancy, a rank's weight does not depend on who is late.
    code = make_code("uncoded", size) if aim is _stall_in_a_backward else _auto(size)
    if cramped and size == 3 and chance(0.5):
        code = _pairs()  # Samples then often have one able holder.
    if chosen := size < 9 and not aim and chance(0.15):
        code = random.choice([*binary_codes(), *(() if on_demand or not step_loop else _weighted())])
    size, whole = code.world_size, not aim and chance(0.15)
    epochs, steps = random.choice([(1, 6), (1, 12), (2, 4), (3, 2), (3, 4), (2, 7)])
    if aim:
        epochs, steps = 1, 7
    elif cramped:
        epochs, steps = random.choice([(1, 2), (1, 3), (1, 7), (2, 3)])
    elif size > 8:
        epochs, steps = 2, 3
    elif size < 5 and chance(0.05):
        epochs, steps = 3, CALM_STEPS // 2
    span = min(epochs * steps, 12)
    factors = {}
    for _ in range(random.randrange(4)):
        rank, first, factor = random.randrange(size), random.randrange(span), random.choice([1.4, 3, 20])
        factors |= {(rank, step): factor for step in range(first, first + random.choice([1, 3, 12]))}
    repeated = (
        {number: random.randint(1, 2) for number in range(span) if chance(0.6)}
        if chance(0.1 + 0.5 * cramped)
        else {}
    )
    skipped = (
        {(random.randrange(size), random.randrange(span)) for _ in range(4)}
        if on_demand and chance(0.15)
        else ()
    )
    batch = max(code.matrix.shape) * (
        random.randint(1, 3) if whole else 8 if aim else random.choice([1, 8])
    ) + random.randrange(3)
    slow_host = random.randrange(size) if collective and chance(0.15) else None
    link_mended, bandwidth = random.uniform(0.5, 4), 4e7 if cramped and chance(0.5) else 1e10
    pauses = random.choice([(0.05,), (0.3, 1.0), (0.3, 1.0, 8.0)])
    world = World(
        code,
        seed=seed,
        epochs=epochs,
        steps=steps,
        batch=batch,
        step_loop=step_loop,
        whole=whole,
        micro=random.choice([None, 4]) if step_loop else None,
        slowness=lambda rank, step: factors.get((rank, step), 1),
        repeats=lambda number: repeated.get(number, 0),
        skips=lambda rank, step: (rank, step) in skipped,
        talks_from=random.randrange(span) if not (restarts or repeated) and chance(0.08) else math.inf,
        barriers=chance(0.4),
        barriers_in_loop=restarts and not cramped and seed % 10 == 9,
        saves=random.choice([0.0, 0.01, 0.3]),
        rejoins=cramped or seed % 4 == 0,
        jitter=random.choice([0, 0.05, 0.6]),
        latency=random.choice([0, 0.002, 0.08]),
        duplicates=0 if restarts else random.choice([0, 0.2]),
        capacity=random.choice([1, 1, 2] if cramped else [1, 2, 4, None]),
        collective=collective,
        hosts=range(size),
        bandwidth=lambda rank, now: 2e7 if rank == slow_host and now < link_mended else bandwidth,
        regroup_seconds=random.choice([0, 0.3]),
        tracked=cramped or chance(0.6),
        chosen=chosen or code is _pairs() or chance(0.2),
        costs=(lambda step: np.random.default_rng(step).lognormal(size=batch))
        if not (whole or repeated) and chance(0.1)
        else None,
        padded=chance(0.5),
        restart_seconds=lambda rank, life: random.choice(pauses),
        hung_after=random.choice([15.0, 40.0]),
        things=(lambda step: Random(seed + step).choice([0, 0.5, 2, 40])) if seed % 3 == 0 else None,
        transcribe=transcribe,
        redundancy="on_demand" if on_demand else "eager",
        quorum=random.choice([None, None, 1, random.randint(1, size)]),
        grace=random.choice([0, 0.03] if cramped or aim else ["auto", "auto", 0, 0.03, None]),
        unbiased=chance(0.3),
        strict=chance(0.15 + 0.15 * cramped),
        audit_every=random.choice([None, None, 3]),
        timeout=4.0 if chance(0.15) else PATIENT,
        restarts=restarts,
        without_rank_0=without_rank_0,
    )

    def strike(rank, time):
        """A job ends with a death before its first step, and without restarts also with rank 0's."""
        if chance(0.2 if restarts else 0.05):
            part = {rank, *random.sample(range(size), random.randrange(size // 2 + 1))}
            world.split(part, time, random.choice([0.3, 3, 7, 12]))
        elif restarts and chance(0.35):
            others = [
                partial(world.preempt, replaced=chance(0.7)),
                partial(world.replace, seconds=random.choice([1, 6, 12])),
            ]
            hang = partial(world.hang, where=random.choice(["pass", "pass", "save", "validation"]))
            random.choice([hang, world.stop, *(others if rank else others[1:])])(rank, time)
        elif chance(0.6 if restarts else 0.25) and (restarts or rank):
            world.kill(rank, time)
        else:
            world.freeze(
                rank, time, random.choice([0.2, 0.5] if cramped else [0.2, 1.5, 10]), with_hub=chance(0.5)
            )

    for _ in range(random.randrange(4)):
        strike(random.randrange(size), random.uniform(1.5 * PASS, 1.5 * PASS * span))
    for _ in range(random.randint(2, 6) * cramped):
        world.freeze(
            random.randrange(size),
            random.uniform(0, 2 * PASS * world.workload.steps),
            random.uniform(0.1, 0.8),
        )
    for name in random.sample(MOMENTS.split(), random.choice([0, 2, 4])):
        nth = (
            random.randint(1, size * span)
            if name in ("Decision", "Chunk", "Result", "Commit")
            else random.randint(1, 3)
        )
        world.when(
            getattr(messages, name),
            nth,
            lambda rank: strike(
                random.choice([world.hubs[-1].process.rank, rank, random.randrange(size)]),
                world.now + 0.01 * random.random() ** 4,
            ),
        )
    if aim is not None:
        aim(world, random, factors)
    return world


def _start_over_with_covers_out(world, random, factors):
    """One rank stalls, and a rank that covers for it dies while the others' covers are under way."""
    step, stalled = random.randrange(min(3, world.workload.steps)), random.randrange(len(world.ranks))
    factors[stalled, step] = 20
    strike = lambda rank: world.kill(rank, world.now + 0.01 * random.random())  # noqa: E731
    world.when(messages.Cover, 1, strike, counts=lambda rank: rank != 0)


def _lose_seat_to_a_stale_rank(world, random, factors):
    """The seat dies when its word has reached only a rank without the true parameters."""

    def strike(stale):
        for rank, link in world.hub.links.items():
            link.cut_at = link.cut_at if rank == stale else min(link.cut_at, world.now)
        world.kill(world.hub.process.rank, max(world.now, world.hub.links[stale].down_at))

    def is_stale(rank):
        return world.ranks[rank].stale and rank in world.hub.links and rank != world.hub.process.rank

    world.freeze(random.randrange(1, len(world.ranks)), 0.5 * PASS, 5 * PASS)
    world.when(messages.Commit, random.randint(1, 2), strike, counts=is_stale)


def _stall_in_a_backward(world, random, factors):
    """A rank is dropped when some of its buckets are in the all-reduce already."""
    for step in range(1, world.workload.steps, 2):
        factors[random.randrange(len(world.ranks)), step] = random.uniform(1.2, 2)


def _restart_a_new_first_host(world, random, factors):
    """The first host is cut off, and its successor's first process dies before it has the seat."""
    world.replace(0, time := random.uniform(1.5 * PASS, 5 * PASS), random.choice([6, 12]))
    world.kill(0, time + random.uniform(0.5, 1))


def _fork_a_step(world, random, factors):
    """Rank 0 is cut off as it decides a step. It is back when its successor has taken that anew, and dies."""

    def has_taken_it_anew(rank):
        return world.hub.decided is not None and world.hub.process.rank not in (0, rank)

    def strike(_):
        world.kill(world.hub.process.rank, world.now + world.latency)
        world.at(world.now + world.latency, world.heal)

    split = lambda _: world.split({0}, world.now, 12)  # noqa: E731
    world.when(messages.Decision, random.randint(1, 3), split, counts=lambda rank: rank == 0)
    world.when(messages.Commit, 1, strike, counts=has_taken_it_anew)


def check(world):
    run(world)
    _check_ending(world)
    _check_return_to_work(world)
    return world


def _check_ending(world):
    """Every rank that the faults have left finishes, unless they have made that impossible."""
    errors = [process.error for process in world.processes if process.error]
    reasons = [
        *errors,
        *(hub.coordinator.members.stopped.reason for hub in world.hubs if hub.coordinator.members.stopped),
    ]
    for never in ("out of step", "diverged", "went on to step", "starts at step", "without coming to"):
        assert not any(never in reason for reason in reasons), reasons
    if (
        world.policy.timeout < PATIENT
        or world.fired["hang in a first pass"]
        or world.fired["hang of the last state"]
        or world.fired["hang of rank 0 alone"]
    ):
        return
    # In lockstep, nobody can take the share of a rank that had been detached before.
    impossible = ["slow link", *["strict=True"] * (world.talks_from < math.inf)]
    if world.fired["death"] and not world.policy.restarts:
        impossible.append("before it got a snapshot")  # The last step's donor may have died.
    was_lost = world.fired["death"] or world.fired["replacement"]
    if was_lost and world.workload.steps > world.epochs * world.batches:
        impossible.append("the code after an update")  # Rank 0 may have been lost between two gradients.
    if world.fired["partition"] and world.policy.seat_moves:
        impossible.append("in the middle of an update")  # Ranks that left a silent seat are restarted.
    if any(each.hub and each.fenced and each.finished_at for each in world.processes):
        impossible.append("training has ended")  # The seat's old host has saved all files, and says so.
    if any(world.fired[fault] for fault in ("death", "preemption", "replacement", "election")):
        impossible += ["the code after an update"] * world.barriers_in_loop
        impossible.append("strict=True")
        if not world.policy.restarts or any(process.preempted == "for good" for process in world.processes):
            impossible += ["below the quorum", "will not be restarted"]
    # A new host has no vote, and a rank that has left for good has none either.
    lost = {each.rank for each in world.processes if each.preempted or each.fenced or each.starts == TRIES}
    impossible += ["too few are left"] * (len(world.ranks) - len(lost) < world.policy.veto)
    lost_a_seat = any(hub.process.rank in lost for hub in world.hubs)
    if lost_a_seat and len(world.ranks) - len(lost) < world.policy.majority:
        impossible += ["found no coordinator", "training has ended", "training state"]
    else:
        assert world.now < PATIENT, f"the job waited for its timeout: {reasons}"
    doomed = world.lacks_a_rank() or world.fired["no state left"]
    if not (doomed or any(cause in reason for cause in impossible for reason in reasons)):
        vacated = {
            process.rank
            for process in world.processes
            if process.preempted
            or process.fenced
            or (process.was_killed and CLOSING in process.participant.attendance.calls)
        }
        assert all(not process.error or process.rank in vacated for process in world.ranks), reasons


def _check_return_to_work(world):
    """Once the faults are over."""
    calm = [
        action
        for action, time in zip(world.published, world.decided_at, strict=True)
        if time > world.last_fault
    ]
    if (
        len(calm) < CALM_STEPS
        or world.jitter > 0.1
        or world.latency > 0.01
        or world.policy.grace in (0, 0.03)
    ):
        return
    if world.batch < 4 * len(world.ranks):
        return  # Two samples, as a rank computes while it catches up, would then take longer than a step.
    world.fired["calm"] += 1
    roster = world.coordinator.roster
    counted = {each.rank for action in calm[-5:] for each in action.summands}
    counted |= {rank for action in calm[-5:] for rank in action.ranks if rank not in action.decision.late}
    idle = {process.rank for process in world.ranks if process.finished_at is not None} - counted
    if world.saves > PASS:
        idle.discard(roster.seat)  # Its saves make it a straggler for good.
    assert not idle, f"ranks {sorted(idle)} never went back to work\n{roster.describe()}"
