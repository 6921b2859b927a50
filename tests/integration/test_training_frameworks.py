"""LQNSSO's training loop inside real frameworks, and on several ranks."""

import lightning
import pytest
import torch
import transformers
from accelerate import Accelerator
from helpers import Regression, flat
from ranks import gathered, load_folder, on_ranks, parallel, save_folder
from skorch import NeuralNetRegressor

from torch_sso import LQNSSO, ProjectiveGD
from torch_sso.upgrade import Planner

pytestmark = pytest.mark.usefixtures("fresh_accelerate")


def test_the_trainer_trains_and_resumes(tmp_path):
    def train(resume=None):
        torch.manual_seed(0)
        config = transformers.GPT2Config(vocab_size=16, n_positions=8, n_embd=16, n_layer=1, n_head=1)
        model, rows = (
            transformers.GPT2LMHeadModel(config),
            [(torch.arange(8) + shift) % 16 for shift in range(16)],
        )
        options = {"weight_decay": 0.01, "use_cpu": True, "report_to": [], "disable_tqdm": True}
        arguments = transformers.TrainingArguments(tmp_path, max_steps=100, save_steps=80, **options)
        data = [{"input_ids": row, "labels": row} for row in rows]
        trainer = transformers.Trainer(
            model, arguments, train_dataset=data, optimizer_cls_and_kwargs=(LQNSSO, {})
        )
        trainer.train(resume)
        assert model(rows[0][None], labels=rows[0][None]).loss < 1
        return flat(model.parameters())

    assert torch.equal(train(), train(str(tmp_path / "checkpoint-80")))


def test_accelerate_accumulates():
    accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=2), Regression()
    model, optimizer = accelerator.prepare(model, LQNSSO(model.parameters()))
    start = model().item()
    for step in range(160):
        with accelerator.accumulate(model):
            accelerator.backward(model(slice(step % 2, None, 2)))
            optimizer.step()
            optimizer.zero_grad()
    assert optimizer.optimizer.report.total_iterations == 80 and model() < start / 3


def mean_under_lightning(make_optimizer, **options):
    class Mean(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.mean = torch.nn.Parameter(torch.zeros(1))

        def training_step(self, batch):
            return (self.mean - batch).square().mean()

        def configure_optimizers(self):
            return make_optimizer(self.parameters())

    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    trainer = lightning.Trainer(
        max_epochs=130, accumulate_grad_batches=4, accelerator="cpu", **quiet, **options
    )
    trainer.fit(model := Mean(), torch.utils.data.DataLoader(torch.arange(4.0)))
    return model.mean.item()


def test_under_lightning_every_accumulated_batch_counts():
    assert mean_under_lightning(LQNSSO) == pytest.approx(1.5, abs=0.1)


def test_an_idle_wrapper_gets_it_past_lightnings_float16():
    plugin = lightning.pytorch.plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    mean = mean_under_lightning(lambda params: ProjectiveGD(LQNSSO(params), max_jump=0), plugins=[plugin])
    assert mean == pytest.approx(1.5, abs=0.1)


def test_skorchs_default_rate_does_no_harm():
    x = torch.randn(1024, 3)
    net = NeuralNetRegressor(Regression(width=24).net, optimizer=LQNSSO, batch_size=32, verbose=0)
    with pytest.warns(UserWarning, match="for minibatches"):
        net.fit(x, x.sum(1, keepdim=True).sin() + 0.1 * torch.randn(1024, 1))
    assert net.history[-1, "valid_loss"] < 0.05


def steps(model, optimizer, rows, count):
    for _ in range(count):
        optimizer.zero_grad()
        model(rows).backward()
        optimizer.step()


def on_two_ranks(rows, folder):
    steps(alone := Regression(torch.float64), LQNSSO(alone.parameters()), slice(None), 60)
    steps(replica := parallel("ddp"), LQNSSO(replica.parameters()), rows, 60)
    assert replica.module() < 2 * alone()
    both = [torch.empty(26, dtype=torch.float64) for _ in range(2)]
    torch.distributed.all_gather(both, gathered(replica))
    assert torch.equal(*both)

    (model, optimizer), (twin, other) = (
        (m, LQNSSO(m.parameters(), weight_decay=0.01)) for m in map(parallel, ["fsdp"] * 2)
    )
    steps(model, optimizer, rows, 45)
    optimizer.zero_grad()
    save_folder(model, optimizer, folder / "run")
    load_folder(twin, other, folder / "run")
    for pair in ((model, optimizer), (twin, other)):
        steps(*pair, rows, 25)
    assert torch.equal(gathered(model), gathered(twin)) and model() < Regression(torch.float64)() / 3
    for kind, planner in (("ddp", None), ("fsdp", Planner())):
        (first, plain), (second, later) = ((m, LQNSSO(m.parameters())) for m in map(parallel, [kind] * 2))
        steps(first, plain, rows, 12)
        plain.zero_grad()
        save_folder(first, plain, folder / kind)
        if planner:
            with pytest.raises(ValueError, match="minibatch=True, or pass planner"):
                load_folder(second, later, folder / kind)
        load_folder(second, later, folder / kind, planner)
        for pair in ((first, plain), (second, later)):
            steps(*pair, rows, 12)
        assert torch.equal(gathered(first), gathered(second))
    before = gathered(model)
    (model(rows) * (torch.nan if rows.start else 1)).backward()
    optimizer.step()
    assert optimizer.report.skipped == 1 and torch.equal(gathered(model), before)


def test_ddp_needs_no_argument_and_fsdp2_resumes(tmp_path):
    on_ranks(on_two_ranks, tmp_path)
