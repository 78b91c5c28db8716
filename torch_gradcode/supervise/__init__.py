"""`torchrun ... -m torch_gradcode.supervise train.py ARGS`: restarts a worker that dies, and no other.

- `supervisor` is the process that torchrun starts. It runs the worker, and does not import torch.
- `worker` runs the script, and decides whether its failure is the job's.
- `rendezvous` runs within torchrun, and lets any host be replaced.
- `preload` lets a spare process import torch before it is needed.
- `groups` and `collectives` keep the script's own use of `torch.distributed` working, also in a new process.
- `logs` keeps a new process from wiping the logs of its predecessor.
"""
