"""Scripts that change the model, or take gradients, outside the steps."""

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import toy
from ranks import launch
from scenes import assert_all_equal, batches, play
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import prune

import torch_gradcode as gradcode

LOOPS = [("plain",), ("steps",)]


def test_buffers_that_appear_between_steps_are_rank_0s_before_the_next_forward():
    def script(scene, loop):
        found = []
        for coded in (False, True):
            net = nn.Sequential(nn.BatchNorm1d(6).double(), toy.network())
            model = scene.wrap(net, grace=None, code="auto") if coded else DistributedDataParallel(net)
            data, optimizer = toy.dataset(48), toy.optimizer_for(net)
            shares = [[[each.chunk(3)[scene.rank] for each in batch]] for batch in batches(data, 12)]
            torch.manual_seed(scene.rank)
            for number, step in enumerate(scene.steps(loop, data=data, batch=12) if coded else shares):
                optimizer.zero_grad()
                for batch in step:
                    toy.loss_of(model, batch).backward()
                optimizer.step()
                if number == 1:
                    prune.random_unstructured(net[1][2], "weight", amount=0.5)
            found.append([*toy.weights_of(net), net[1][2].weight_mask])
        return found

    for results in play(script, LOOPS):
        assert_all_equal([coded for _, coded in results], results[0][0])


def test_a_buffer_that_ranks_change_differently_is_reported_once():
    def script(scene, loop, change):
        net = nn.Sequential(nn.BatchNorm1d(6).double(), toy.network())
        prune.identity(layer := net[1][2], "weight")
        model = scene.wrap(net, grace=None)
        torch.manual_seed(scene.rank if change == "differently" else 0)
        for number, step in enumerate(scene.steps(loop)):
            for batch in step:
                toy.loss_of(model, batch).backward()
            if change == "statistics":
                net[0].running_mean.fill_(scene.rank)
            elif number in (1, 3):
                prune.random_unstructured(layer, "weight", amount=0.5)
        return [text[:35] for text in scene.warnings if "buffers" in text]

    cases = [(loop, change) for (loop,) in LOOPS for change in ("differently", "alike", "statistics")]
    for (_, change), (said, _, _) in zip(cases, play(script, cases), strict=True):
        assert said == ["Step 2 began with different buffers"] * (change == "differently")


def test_a_backward_on_the_scripts_own_data_is_averaged_and_is_no_step():
    def script(scene, loop, has_loader):
        model = scene.wrap(toy.network(), grace=None)
        steps = toy.steps_of(scene.loader(), loop) if has_loader else None
        toy.loss_of(model, [each[scene.rank :: 3] for each in toy.dataset(9).tensors]).backward()
        warm_up, optimizer = [each.grad.clone() for each in model.parameters()], toy.optimizer_for(model)
        scene.state.load_state_dict({**scene.state.state_dict(), "step": 7})
        for step in steps or toy.steps_of(scene.loader(), loop):
            optimizer.zero_grad()
            for batch in step:
                toy.loss_of(model, batch).backward()
            optimizer.step()
        scene.state.close()
        assert scene.state.last_step.step == 6 + toy.STEPS
        return warm_up + toy.weights_of(model)

    toy.loss_of(net := toy.network(), toy.dataset(9).tensors).backward()
    for results in play(script, [(loop, has_loader) for (loop,) in LOOPS for has_loader in (False, True)]):
        assert_all_equal(results, [each.grad for each in net.parameters()] + toy.replay(toy.STEPS))


def there_and_back(net):
    for parameter in net.parameters():
        parameter.data.mul_(1.1).div_(1.1)


def for_good(net):
    with torch.no_grad():
        net[0].bias.add_(1e-3)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_rounding_on_one_rank_is_no_divergence(dtype):
    def script(scene):
        model = scene.wrap(net := toy.network().to(dtype), grace=None)
        optimizer, differed = toy.optimizer_for(model), False
        for step in scene.steps("steps", epochs=4):
            optimizer.zero_grad()
            for x, y in step:
                toy.loss_of(model, (x.to(dtype), y)).backward()
            optimizer.step()
            if scene.rank == 0 and len(scene.history) % 4 == 0:
                before = toy.weights_of(net)
                there_and_back(net)
                differed |= not all(map(torch.equal, before, net.parameters()))
        return differed, sum("last bits" in each for each in scene.warnings)

    assert play(script, [()]) == [((True, 1), (False, 0), (False, 0))]


def test_a_real_change_between_epochs_is_named_and_one_after_the_last_step_is_allowed():
    def job(rank, signals, epochs=2):
        model = gradcode.GradCodeDDP(net := toy.network(), redundancy="on_demand", grace=None)
        loader, optimizer = (
            gradcode.CodedLoader(toy.dataset(), model.gradcode, toy.BATCH),
            toy.optimizer_for(net),
        )
        for _ in range(epochs):
            steps = iter(loader)
            for batch in steps if epochs > 1 else [None] * 3:
                toy.loss_of(model, batch or next(steps)).backward()
                optimizer.step()
            if rank == 1:
                for_good(net)
        model.gradcode.close()

    assert "changed the parameters between two loops, on rank 1" in launch(job, 3)[0].error
    assert [each.error for each in launch(lambda *given: job(*given, epochs=1), 3)] == [None] * 3


def test_another_dtype_in_mid_run_is_named():
    def script(scene, loop, and_back):
        model = scene.wrap(toy.network(), grace=None)
        with pytest.raises(RuntimeError, match="dtype or device has changed"):
            for step in scene.steps(loop):
                for batch in step:
                    toy.loss_of(model, batch).backward()
                model.float().double() if and_back else model.float()
        scene.state.close()
        return scene.state.last_step.step

    cases = [(loop, and_back) for (loop,) in LOOPS for and_back in (False, True)]
    assert play(script, cases) == [(0, 0, 0)] * 4


def test_a_move_along_a_passes_own_gradient_is_refused_also_through_data():
    def script(scene):
        model = scene.wrap(net := toy.network(), grace=None)
        with pytest.raises(RuntimeError, match=r"\.grad is only this rank's part"):
            for batch in next(scene.loader().steps()):
                toy.loss_of(model, batch).backward()
                clean = net[0].weight.data.clone()
                net[0].weight.data.add_(net[0].weight.grad)
                toy.loss_of(model, batch).backward()
                net[0].weight.data = clean
        scene.state.close()
        return scene.state.last_step

    assert play(script, [()]) == [(None,) * 3]


def test_distributed_checkpoint_resumes_within_an_epoch():
    def script(scene):
        for resumes in (False, True):
            model = scene.wrap(toy.network(), grace=None)
            stateful = {"model": model.module, "state": scene.state, "loader": scene.loader()}
            dcp.load(stateful, checkpoint_id=scene.signals.folder / "saved") if resumes else None
            assert not resumes or scene.state.last_step == scene.history[-1]
            for batch in stateful["loader"]:
                model.zero_grad()
                scene.state.record(loss=(loss := toy.loss_of(model, batch)))
                loss.backward()
                torch.optim.SGD(model.parameters(), lr=0.1).step()
                scene.history.append(scene.state.last_step)
                if len(scene.history) == 2:
                    dcp.save(stateful, checkpoint_id=scene.signals.folder / "saved")
                    break
            scene.state.close()
        return toy.weights_of(model)

    net = toy.network()
    for batch in batches():
        net.zero_grad()
        toy.loss_of(net, batch).backward()
        torch.optim.SGD(net.parameters(), lr=0.1).step()
    assert_all_equal(play(script, [()])[0], toy.weights_of(net))


class Stashing(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = toy.network()

    def forward(self, x):
        self.hidden = self.net[0](x)
        return {"logits": self.net[1:](self.hidden), "rows": len(x)}


def test_a_rank_that_catches_up_runs_the_model_once_unless_the_loss_needs_more_than_its_output():
    def script(scene, needs):
        model, forwards = scene.wrap(net := Stashing(), "eager"), []
        net.register_forward_pre_hook(lambda *_: forwards.append(len(scene.history)))
        hooked, optimizer = [], toy.optimizer_for(model)
        if needs == "a hook":
            net.net[0].register_forward_hook(lambda *given: hooked.append(given[-1]))
        for ((x, y),) in scene.steps("plain", epochs=2):
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(x)["logits"], y)
            extra = {
                "nothing": lambda: torch.zeros(1),
                "an attribute": lambda: net.hidden,
                "a hook": hooked.pop,
            }[needs]()
            scene.stall(2, 1, until=9)
            toy.hear_decisions(scene.signals, scene.state)
            (loss + extra.square().mean()).backward()
            optimizer.step()
        dist.all_gather_object(weights := [None] * 3, toy.weights_of(net))
        assert_all_equal(weights, weights[0])
        return forwards

    nothing, attribute, hook = (
        each[2] for each in play(script, [("nothing",), ("an attribute",), ("a hook",)])
    )
    assert nothing == [0, 1, 2] and attribute == hook == list(range(10))
