"""The real torchrun, forked so that only its workers have to import torch."""

import contextlib
import os

import psutil
import ranks


def _main(arguments, log, variables, prepare):
    from torch.distributed import run
    from torch.distributed.elastic.rendezvous import rendezvous_handler_registry

    from torch_gradcode.supervise import rendezvous

    # The tests may run from a checkout that is not installed, and so has no entry points.
    rendezvous_handler_registry.register(rendezvous.BACKEND, rendezvous.get_handler())
    ranks.write_output_to(log)
    os.environ.update(variables)
    if prepare:
        prepare()
    run.main([*map(str, arguments)])


@contextlib.contextmanager
def agent(arguments, log, prepare=None, **variables):
    """The process of `torchrun *arguments`, which calls `prepare()` first. It does not outlive the block."""
    log.touch()
    process = ranks.start(_main, (arguments, log, {"GLOO_SOCKET_IFNAME": "lo", **variables}, prepare))
    try:
        yield process
    finally:
        kill(process)


def kill(process):
    """An agent and its workers."""
    if process.is_alive():
        with contextlib.suppress(psutil.NoSuchProcess):
            for each in [*reversed(psutil.Process(process.pid).children(recursive=True)), process]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    each.kill()
    process.join()


def run(arguments, log, **variables):
    """The output of a job on this host, which must succeed."""
    with agent(["--standalone", "--local-addr=127.0.0.1", *arguments], log, **variables) as process:
        process.join(ranks.LIMIT)
    assert process.exitcode == 0, log.read_text()
    return log.read_text()
