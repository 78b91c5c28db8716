"""Training loops as people write them."""

import contextlib
import functools

import pytest
import torch
import torch.nn.functional as F
import toy
from ranks import launch, run

import torch_gradcode as gradcode

MODES = pytest.mark.parametrize(("redundancy", "loop"), toy.MODES)


def set_up(samples=toy.SAMPLES, batch=toy.BATCH, **options):
    net = toy.network()
    model = gradcode.GradCodeDDP(net, **{"redundancy": "eager", **options})
    loader = gradcode.CodedLoader(toy.dataset(samples), model.gradcode, batch, whole_passes=False)
    return model, loader, toy.optimizer_for(net)


@MODES
def test_a_scaler_skips_together_and_ignores_a_late_nan(redundancy, loop):
    def job(rank, signals):
        model, loader, optimizer = set_up(**toy.trio(redundancy))
        scaler, scales = torch.amp.GradScaler("cpu", init_scale=8), []
        if rank == 2:
            signals.wait("decided-0")  # In the step loop, its scaler has then seen no pass.
        for number, step in enumerate(toy.steps_of(loader, loop)):
            optimizer.zero_grad()
            for batch in step:
                toy.hold(signals, rank, {3: {2}})(number, 0)
                poison = float("nan") if rank == 2 and number in (0, 3) else 1.0
                poison = float("inf") if (rank, number) == (1, 1) else poison
                scaler.scale(toy.loss_of(model, batch) * poison).backward()
            scaler.step(optimizer)
            scaler.update()
            scales.append(scaler.get_scale())
            signals.set(f"decided-{number}")
        return scales, toy.weights_of(model)

    results = run(job, 3)
    assert [scales for scales, _ in results] == [[8, 4, 4, 4, 4]] * 3
    toy.assert_close(results[2][1], results[0][1], tolerance=0)
    assert all(weight.isfinite().all() for weight in results[0][1])


@MODES
@pytest.mark.parametrize("no_sync", [True, False])
def test_accumulation_weighs_every_batch_rightly(redundancy, loop, no_sync):
    samples, windows = 3 * toy.BATCH + 1, [(0, 1), (2, 3)]  # The last batch has one sample.

    def job(rank, signals):
        model, loader, optimizer = set_up(samples, **toy.trio(redundancy, grace=None))
        for number, step in enumerate(toy.steps_of(loader, loop)):
            with model.no_sync() if no_sync and number % 2 == 0 else contextlib.nullcontext():
                for batch in step:
                    (toy.loss_of(model, batch) / 2).backward()
            if number % 2:
                optimizer.step()
                optimizer.zero_grad()
        return toy.weights_of(model), model.gradcode.last_step.step

    net, data = toy.network(), toy.dataset(samples)
    optimizer = toy.optimizer_for(net)
    for window in windows:
        optimizer.zero_grad()
        sum(toy.loss_of(net, data[at * toy.BATCH : (at + 1) * toy.BATCH]) / 2 for at in window).backward()
        optimizer.step()
    for weights, last in run(job, 3):
        toy.assert_close(weights, toy.weights_of(net))
        assert last == (1 if no_sync and loop == "plain" else 3)


def test_accumulation_with_a_late_rank():
    def job(rank, signals):
        model, loader, optimizer = set_up(4 * toy.BATCH + 15, **toy.trio())
        late = []
        for number, batch in enumerate(loader):
            if (rank, number) == (1, 1):
                signals.wait("done")
            with contextlib.nullcontext() if number in (2, 4) else model.no_sync():
                toy.loss_of(model, batch).backward()
            if number in (2, 4):
                optimizer.step()
                optimizer.zero_grad()
                late.append(model.gradcode.last_step.late)
        signals.set("done")
        return toy.weights_of(model), late

    net, data = toy.network(), toy.dataset()
    optimizer, (weights, _) = toy.optimizer_for(net), toy.partition_weights(toy.trio()["code"].matrix, [1])
    for number, batch in enumerate(torch.arange(len(data)).split(toy.BATCH)):
        for weight, part in zip(weights, batch.tensor_split(3), strict=True):
            (toy.loss_of(net, data[part]) * weight * len(part) / len(batch)).backward()
        if number in (2, 4):
            optimizer.step()
            optimizer.zero_grad()
    for result, late in run(job, 3):
        toy.assert_close(result, toy.weights_of(net))
        assert late == [(1,), (1,)]


@MODES
def test_a_last_batch_with_fewer_samples_than_ranks(redundancy, loop):
    data = toy.dataset(toy.BATCH + 2)
    runs = run(
        lambda rank, signals: toy.train(
            signals, loop, data=data, code="pg", redundancy=redundancy, grace=None
        )
    )
    toy.assert_exact(runs, data=data)


@MODES
def test_peeking_skipping_and_breaking(redundancy, loop):
    def job(rank, signals):
        model, loader, optimizer = set_up(redundancy=redundancy, grace=None)
        if rank == 0:
            next(iter(loader))
        for _ in range(2):
            for number, step in enumerate(toy.steps_of(loader, loop)):
                if number == 1:
                    continue
                if number == 3:
                    break
                optimizer.zero_grad()
                for batch in step:
                    toy.loss_of(model, batch).backward()
                optimizer.step()
        return toy.weights_of(model)

    kept = torch.cat([torch.arange(38), torch.arange(76, 114)])
    expected = toy.replay(4, data=torch.utils.data.TensorDataset(*toy.dataset()[kept]))
    for weights in run(job, 3):
        toy.assert_close(weights, expected)


def test_a_batch_skipped_on_one_rank_is_an_error_on_all():
    def job(rank, signals):
        model, loader, _ = set_up(grace=None)
        for number, batch in enumerate(loader):
            if (rank, number) != (1, 2):
                toy.loss_of(model, batch).backward()

    assert all("out of step" in each.error for each in launch(job, 2))


def test_mistakes_in_the_loop_name_their_remedy():
    def inner_break(model, loader, optimizer):
        for step in loader.steps():
            for batch in step:
                toy.loss_of(model, batch).backward()
                break

    def no_backward(model, loader, optimizer):
        for step in loader.steps():
            list(step)

    def zero_inside(model, loader, optimizer, micro=None):
        for step in loader.steps(micro):
            for batch in step:
                optimizer.zero_grad()
                toy.loss_of(model, batch).backward()

    def late_record(model, loader, optimizer):
        for batch in loader:
            toy.loss_of(model, batch).backward()
            model.gradcode.record(loss=1)

    def join(model, loader, optimizer):
        with model.join():
            pass

    mistakes = {
        inner_break: "break from the outer loop",
        no_backward: "had no backward",
        zero_inside: "zero_grad.. before the inner loop",
        functools.partial(zero_inside, micro=4): "zero_grad.. before the inner loop",
        late_record: "between taking a batch and its backward",
        join: "give every rank the same steps",
    }

    def job(rank, signals):
        for mistake, message in mistakes.items():
            with pytest.raises(RuntimeError, match=message):
                mistake(*set_up())
        return True

    assert run(job, 1) == [True]


@pytest.mark.slow
def test_a_compiled_training_step():
    def job(rank, signals):
        model, loader, optimizer = set_up(grace=None)

        @torch.compile(backend="eager")
        def step(batch):
            optimizer.zero_grad()
            loss = toy.loss_of(model, batch)
            model.gradcode.record(loss=loss)
            loss.backward()

        for batch in loader:
            step(batch)
            optimizer.step()
        return toy.weights_of(model)

    toy.assert_close(run(job, 2)[1], toy.replay(toy.STEPS))


def test_two_backwards_in_a_pass_both_count():
    def loss(model, batch):
        (toy.loss_of(model, batch) / 4).backward()
        return toy.loss_of(model, batch) * 3 / 4

    toy.assert_exact(run(lambda rank, signals: toy.train(signals, "steps", loss=loss, grace=None), 3))


@pytest.mark.parametrize(("redundancy", "loop"), toy.TWO_MODES)
def test_recorded_scalars_are_the_global_mean_on_every_rank(redundancy, loop):
    def job(rank, signals):
        model = gradcode.GradCodeDDP(net := toy.network(), **toy.trio(redundancy))

        def loss(model, batch):
            model.gradcode.record(first=batch[0][:, 0].mean(), one=1)
            return toy.loss_of(model, batch)

        options = {"wrap": lambda _: (model, model.gradcode), "in_pass": toy.hold(signals, rank, {4: {1}})}
        return toy.train(signals, loop, epochs=1, micro=5, net=net, loss=loss, **options)

    runs = run(job, 3)
    toy.assert_identical(runs)
    means = [part.mean().item() for part in toy.dataset().tensors[0][:, 0].split(toy.BATCH)]
    exact = 5 if (redundancy, loop) == ("on_demand", "steps") else 4
    assert [info.metrics["first"] for info in runs[0].history][:exact] == pytest.approx(means[:exact])
    assert runs[0].late[4] == (1,) and runs[0].history[4].metrics["one"] == pytest.approx(1)


def test_a_token_count_can_be_recorded_and_divided_by_afterwards():
    torch.manual_seed(0)
    inputs, targets = torch.randn(20, 4, 6, dtype=torch.float64), torch.randint(3, (20, 4))
    targets[torch.rand(20, 4) < 0.5] = -100

    def job(rank, signals):
        model = gradcode.GradCodeDDP(toy.network(), **toy.trio("on_demand"))
        state = model.gradcode
        for step in gradcode.CodedLoader(list(zip(inputs, targets, strict=True)), state, 20).steps(3):
            for x, y in step:
                toy.hold(signals, rank, {0: {2}})(0, 0)
                state.record(tokens=(y != -100).sum().double() / len(y))
                (F.cross_entropy(model(x).flatten(0, 1), y.flatten(), reduction="sum") / len(y)).backward()
            signals.set("decided-0")
        return [p.grad / state.last_step.metrics["tokens"] for p in model.parameters()], state.last_step.late

    net = toy.network()
    F.cross_entropy(net(inputs).flatten(0, 1), targets.flatten()).backward()
    for gradients, late in run(job, 3):
        toy.assert_close(gradients, [p.grad for p in net.parameters()])
        assert late == (2,)
