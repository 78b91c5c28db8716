"""The seeded loops of random_loops.py under the supervisor, with deaths at arbitrary moments.

python tests/random_deaths.py --loops 200 --seed 0
"""

import random
import re
import threading
import time
from collections import Counter

import random_loops
import supervised
import toy
from random_loops import RANKS

from torch_gradcode.protocol.membership import NO_STATE_LEFT

#: All that is left to a strict job when it needs a rank that dies between two gradients of one batch.
REFUSAL = "no new process can join in the middle of an update"
#: The same for any job, if that is rank 0.
CUT_SHORT = "so a file from there might be missing"


def draw(seed):
    """A script, and its deaths: the rank, after which update, and how many seconds later."""
    script, dice = random_loops.draw(seed), random.Random(f"deaths {seed}")
    # No new process can join a pass that talks.
    script = script._replace(options={**script.options, "strict": dice.random() < 0.7}, talks=False)
    victims = dice.sample(range(RANKS), dice.choice([1, 1, 2]))
    return script, [(rank, dice.randint(0, _last_death(script)), dice.uniform(0, 0.02)) for rank in victims]


def _last_death(script):
    return 8 // script.window - 1


def try_loop(seed):
    """Run and check. Returns counts of what happened."""
    script, deaths = draw(seed)

    def job(rank, signals):
        def die(update, delay):
            signals.wait(f"{seed}-{update}")
            time.sleep(delay)
            signals.die()

        def after_update(update):
            # No rank is restarted before its first step, or after its last.
            for killer in killers if update == 0 else ():
                killer.start()
            for killer in killers if update > _last_death(script) else ():
                killer.join()

        own = [] if supervised.life() else [when for victim, *when in deaths if victim == rank]
        killers = [threading.Thread(target=die, args=when, daemon=True) for when in own]
        return random_loops.train(script, rank, signals, after_update)[1]

    outcome = supervised.launch(job, RANKS)
    if script.second_gradient and script.options["strict"] and REFUSAL in outcome.output:
        return Counter(refused=1)
    if script.second_gradient and CUT_SHORT in outcome.output and any(rank == 0 for rank, *_ in deaths):
        return Counter(refused=1)
    if NO_STATE_LEFT in outcome.output and len(_detached(outcome) | {rank for rank, *_ in deaths}) == RANKS:
        return Counter(no_state_left=1)
    try:
        finals = outcome.succeeded()
        assert all(outcome.lives[rank] > 1 for rank, *_ in deaths)
        _check(script, finals)
    except AssertionError as error:
        raise AssertionError(f"{script}\ndeaths: {deaths}\n{error}\n{outcome.output}") from error
    return Counter(
        {"exact" if script.options["strict"] else "identical": 1, "restarts": sum(outcome.lives) - RANKS}
    )


def _detached(outcome):
    named = " ".join(re.findall(r"The backlog is full: (.*) will rejoin", outcome.output))
    return set(map(int, re.findall(r"\d+", named)))


def _check(script, finals):
    random_loops.assert_identical(finals)
    if not script.options["strict"]:
        return
    net, batches = random_loops.Network(script).eval(), random_loops.batches_for(script)
    for first in range(0, len(batches), script.window):
        random_loops.one_update(script, net, batches[first : first + script.window])
    toy.assert_close([finals[0][name] for name, _ in net.named_parameters()], toy.weights_of(net), 1e-8)


if __name__ == "__main__":
    wanted = random_loops.seeds_from_command(__doc__, 200)
    print(f"{len(wanted)} loops ended well: {dict(sum(map(try_loop, wanted), Counter()))}")
