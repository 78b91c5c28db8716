"""A model that FSDP2 or tensor parallelism has spread over the members of a replica.

To the exchange, a member's shards are a small model of their own. FSDP reduces within the replica, as ever.
"""

import contextlib
import io
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.tensor import DTensor

from ...exchange.members import Grid
from ...net import life as lives
from ...net.agreement import gather, require_same
from ...torch_internals import sharding
from ...torch_internals.autograd import in_backward
from ...torch_internals.names import SHARDING, explain, lacking
from ...torch_internals.patching import replaced
from ...torch_internals.sharding import local
from ...torch_internals.tensors import tree_leaves
from .. import adopt
from .backward import PassListener, PassWatcher
from .layout import Gradients, Layout, describe
from .model import Model

BUCKET_CAPS = (1 << 20, 25 << 20)  # As DDP's, in bytes of one member's shards.

_OUTSIDE = (
    "A backward of a sharded model came outside a step, where nothing would average its gradient over the "
    "replicas. Loop with `for step in state.steps(loader)`, and run each backward within `for batch in step`."
)


class ShardedLayout(Layout):
    """Its gradients are the plain tensors of this member's shards."""

    def __init__(self, module: nn.Module, fsdp: list[Any], largest: dict[torch.Tensor, int]) -> None:
        """`largest` has the most elements that any member holds of each parameter."""
        self._fsdp, self._largest = fsdp, largest
        super().__init__(module, (), False, None, BUCKET_CAPS)

    def shard_of(self, parameter: torch.Tensor) -> torch.Tensor:
        return local(parameter)

    def all_parameters(self) -> list[nn.Parameter]:
        return self.replicated  # After a forward, the module may show gathered ones in their place.

    def reshard(self) -> None:
        """A forward without a backward leaves the root gathered, and an update would not reach that copy."""
        for each in self._fsdp:
            each.reshard()

    def room_for(self, parameter: torch.Tensor) -> int:
        return self._largest[parameter]

    def gradients(self, span: slice = slice(None)) -> Gradients:
        return [None if each is None else local(each) for each in super().gradients(span)]

    def set_gradients(self, gradients: Gradients | None) -> None:
        pairs = zip(gradients or [], self.parameters, strict=False)
        super().set_gradients([None if g is None else sharding.placed_like(g, p) for g, p in pairs] or None)

    def hook_gradients(self, hook: Callable[..., None]) -> list[Any]:
        # FSDP sets `.grad` itself after its reduce-scatter, so autograd's own node never runs.
        for index, parameter in enumerate(self.parameters):
            parameter.register_post_accumulate_grad_hook(partial(_after_accumulation, hook, index))
        return []


@torch.compiler.disable
def _after_accumulation(hook: Callable[..., None], index: int, parameter: torch.Tensor) -> None:
    gradient = parameter.grad
    assert gradient is not None
    if isinstance(gradient, DTensor) and gradient.placements != cast(DTensor, parameter).placements:
        # Sequence parallelism leaves partial sums. A replica that runs no pass could not know that.
        gradient = parameter.grad = gradient.redistribute(placements=cast(DTensor, parameter).placements)
    # Adding to a DTensor leaves its shard's version alone, which must show that a sent bucket has changed.
    torch.autograd.graph.increment_version(local(gradient))
    hook(index, None, None)


class ShardedModel(Model):
    """Creating one is collective, over all processes."""

    grid: Grid

    def __init__(self, module: nn.Module, replicate: DeviceMesh) -> None:
        self._fsdp = [each for each in module.modules() if isinstance(each, sharding.FSDPModule or ())]
        for each in self._fsdp:
            each.reshard()
        mesh = _mesh_of(module, self._fsdp)
        sharding.remember_placements(module.parameters())
        if lives.current is not None:
            lives.current.join_replica(mesh.mesh.flatten().tolist())
        own = [mesh.mesh.flatten().tolist(), dist.get_process_group_ranks(replicate.get_group())]
        sizes, world = [local(each).numel() for each in module.parameters()], dist.group.WORLD
        assert world is not None
        meshes, models, all_sizes = zip(*gather([own, describe(module), sizes], world), strict=True)
        self.grid = _grid(*map(list, zip(*meshes, strict=True)))
        require_same(list(models), "model, and no pipeline stages,")
        #: How many members in a row share one batch, as tensor parallelism spreads each pass over them.
        self.tensor_parallel = mesh.size() // (mesh.size(0) if self._fsdp else 1)
        largest: dict[torch.Tensor, int] = dict(zip(module.parameters(), map(max, *all_sizes), strict=True))
        self.root, self.layout = module, ShardedLayout(module, self._fsdp, largest)
        self.on_gpus = self.layout.device.type == "cuda"
        self.watcher = PassWatcher(self.layout, held_back=lambda: False)
        #: Of the pass in hand: the outputs that await a backward, and what undoes its hooks.
        self._outputs: list[torch.Tensor] = []
        self._pass: contextlib.ExitStack | None = None
        #: What `scale_gradients` was given.
        self._factor = 1.0

    def take_over(self, listener: Callable[[], PassListener]) -> None:
        self.watcher.start(partial(_within_a_pass, weakref.ref(self), listener))

    # One pass.

    def begin_pass(
        self, before_forward: Callable[[Any], object], before_backward: Callable[[], object]
    ) -> None:
        """Both callbacks run ahead of FSDP's collectives. The first is given the forward's inputs."""
        self.end_pass()
        self._pass = undo = contextlib.ExitStack()
        begins = partial(self._forward_begins, before_forward)
        undo.enter_context(self.root.register_forward_pre_hook(begins, prepend=True, with_kwargs=True))
        undo.enter_context(self.root.register_forward_hook(self._forward_ends))
        # No hook of autograd's is sure to run before FSDP's first collective of a backward.
        undo.enter_context(replaced(torch.autograd, "backward", partial(self._backward, before_backward)))

    def end_pass(self) -> None:
        if self._pass is not None:
            self._pass.close()
        self._pass, self._outputs, self._factor = None, [], 1.0

    def scale_gradients(self, factor: float) -> None:
        """Scale this member's gradients in the pass, before FSDP averages them with the other members'."""
        self._factor = factor

    def abandon_forwards(self) -> None:
        sharding.forget_forwards(self._fsdp)

    def pack_inputs(self, inputs: Any) -> bytes:
        torch.save(inputs, file := io.BytesIO())
        return file.getvalue()

    def forward_on(self, inputs: bytes) -> None:
        """Run the model on another member's `pack_inputs`, only to take part in its collectives."""
        args, kwargs, with_gradients = torch.load(io.BytesIO(inputs), self.layout.device, weights_only=True)
        with torch.set_grad_enabled(with_gradients):
            self.root(*args, **kwargs)

    def backward_with_zeros(self) -> None:
        outputs = self._outputs
        torch.autograd.backward(outputs, list(map(torch.zeros_like, outputs)))

    @torch.compiler.disable
    def _forward_begins(self, tell: Callable[[Any], object], _: nn.Module, args: Any, kwargs: Any) -> None:
        if not in_backward():  # Activation checkpointing may run the forward again there.
            tell((args, kwargs, torch.is_grad_enabled()))
            if torch.is_grad_enabled():
                self.watcher.forward_began(will_arm=True)

    @torch.compiler.disable
    def _forward_ends(self, _: nn.Module, __: Any, output: Any) -> None:
        if torch.is_grad_enabled() and not in_backward():
            self._outputs += [each for each in _tensors(output) if each.requires_grad]
            self.watcher.arm()

    @torch.compiler.disable
    def _backward(
        self, tell: Callable[[], object], run: Callable[..., None], *args: Any, **kwargs: Any
    ) -> None:
        with contextlib.ExitStack() as hooks:
            if not in_backward():
                self._outputs = []
                tell()
                factor = self._factor
                # Zero times NaN would be NaN.
                scale = (lambda gradient: gradient * factor) if factor else torch.zeros_like
                for parameter in sharding.unsharded_parameters(self._fsdp) if factor != 1 else ():
                    if parameter.requires_grad:
                        hooks.enter_context(parameter.register_hook(scale))
            run(*args, **kwargs)


def _tensors(output: Any) -> list[torch.Tensor]:
    leaves = [
        leaf for each in tree_leaves(output) for leaf in (each, *getattr(each, "__dict__", {}).values())
    ]
    return [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]


def _within_a_pass(model: "weakref.ref[ShardedModel]", listener: Callable[[], PassListener]) -> PassListener:
    if (alive := model()) is not None and alive._pass is None:
        raise RuntimeError(_OUTSIDE)
    return listener()


def check(module: nn.Module, replicate: object) -> None:
    """Refuse what cannot work, as far as that shows without a collective."""
    if not isinstance(replicate, DeviceMesh) or replicate.ndim != 1:
        raise TypeError(
            f"device_mesh={replicate!r} is not valid: use the one dimension of the mesh that the model is "
            'replicated over, such as mesh["replicate"].'
        )
    if any(type(each).__name__ == "FullyShardedDataParallel" for each in module.modules()):
        raise ValueError(
            "FSDP1 keeps its gradients in flat parameters, where no hook sees them. Shard the model with "
            "torch.distributed.fsdp.fully_shard instead."
        )
    if replicate.size() == 1:
        raise ValueError(
            "The mesh has a single replica, so no other could take over a slow one's batches. Give it two or "
            "more, or train without attach()."
        )
    if lives.current is not None and lives.current.without_rank_0:
        raise ValueError(
            "The first replica of a sharded model saves on its own process groups, so no other can take its "
            "place. Launch without --without-rank-0."
        )
    if names := lacking().get(SHARDING):
        raise RuntimeError(explain(SHARDING, names))
    adopt.check_module(module)


def _mesh_of(module: nn.Module, fsdp: list[Any]) -> DeviceMesh:
    """The mesh of this process's replica."""
    spread = [each for each in module.parameters() if isinstance(each, DTensor)]
    if not spread:
        raise ValueError(
            "No parameter of the model is a DTensor. Apply fully_shard or parallelize_module before "
            "attach(), or wrap a model that is not sharded in GradCodeDDP."
        )
    managed = sharding.sharded_parameters(fsdp)
    for name, parameter in module.named_parameters():
        if fsdp and parameter.requires_grad and parameter not in managed:
            raise ValueError(
                f"FSDP does not manage the parameter {name}, so its gradient would differ within a replica. "
                "Apply fully_shard to the whole model too, or freeze that parameter."
            )
        if parameter.device.type != spread[0].device_mesh.device_type or (
            local(parameter).device.type != parameter.device.type
        ):
            raise ValueError(
                f"The parameter {name} is not on its mesh's device. Leave CPUOffloadPolicy out, and call "
                "to_empty() before attach()."
            )
    return max((each.device_mesh for each in spread), key=DeviceMesh.size)


def _grid(members: list[list[int]], columns: list[list[int]]) -> Grid:
    """For each process, `members` has the ranks of its replica, and `columns` those of its like members."""
    own, ranks = dist.get_rank(), [members[rank] for rank in columns[0]]
    if len(set(members[0]).intersection(columns[0])) > 1:
        raise ValueError(
            "The parameters are spread over device_mesh's own dimension, so FSDP would all-reduce there and "
            'wait for every replica. Shard over the others only, as in fully_shard(net, mesh=mesh["shard"]).'
        )
    if sorted(rank for replica in ranks for rank in replica) != list(range(len(members))):
        raise ValueError(
            f"{len(ranks)} replicas of {len(ranks[0])} processes do not make up the job's {len(members)}. "
            "Pipelines and other further dimensions are not supported: the mesh may have only device_mesh's "
            "dimension, and those that the parameters are spread over."
        )
    replica = next(at for at, each in enumerate(ranks) if own in each)
    return Grid(ranks, replica, ranks[replica].index(own))
