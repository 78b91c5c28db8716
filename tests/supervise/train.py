"""An ordinary script, which knows nothing of supervisors but for the death that it stages."""

import os
import signal
import sys
from pathlib import Path

assert "torch" not in sys.modules  # So that a script can still set variables for it.

import torch  # noqa: E402
import torch.distributed as dist  # noqa: E402
import toy  # noqa: E402
from torch.nn.parallel import DistributedDataParallel  # noqa: E402

import torch_gradcode as gradcode  # noqa: E402

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    dist.init_process_group("gloo")
    rank, net = dist.get_rank(), toy.network()
    model = DistributedDataParallel(net)
    state = gradcode.GradCodeState(redundancy="on_demand", grace=None, log_dir=folder / "curves")
    model.register_comm_hook(state, gradcode.gradcode_hook)
    loader = gradcode.CodedLoader(toy.dataset(), state, toy.BATCH, num_workers=1, whole_passes=False)
    optimizer = toy.optimizer_for(net)
    state.track(optimizer)
    for epoch in state.epochs(4):
        loader.set_epoch(epoch)
        for batch in loader:
            optimizer.zero_grad()
            loss = toy.loss_of(model, batch)
            loss.backward()
            optimizer.step()
            if (rank, epoch) == (0, 2) and not (killed := folder / "killed").exists():
                killed.touch()
                os.kill(os.getpid(), signal.SIGKILL)
        dist.barrier()
    torch.save(toy.weights_of(net), folder / f"weights-{rank}.pt")
    dist.destroy_process_group()
