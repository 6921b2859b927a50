"""The real training frameworks. A missing one is an error, not a skip."""

import pickle
import warnings

import gpytorch
import lightning
import pytest
import skorch
import torch
import transformers
from accelerate import Accelerator
from helpers import Regression, always_settled, flat, run
from hydra.utils import instantiate
from lightning.pytorch.cli import LightningCLI
from torch.utils.data import DataLoader

from torch_sso import LQNSSO, Projective, ProjectiveGD

pytestmark = pytest.mark.filterwarnings("ignore")


def wrapped_adam(params, lr=0.01):
    return ProjectiveGD(torch.optim.AdamW(params, lr), 3, 3)


def published(params):
    return ProjectiveGD(torch.optim.SGD(params, 0.1), variant="published")


class Module(lightning.LightningModule):
    def __init__(self, make, skip=None):
        super().__init__()
        self.model, self.make, self.skip = Regression(), make, skip

    def training_step(self, rows, index):
        return None if index == self.skip else self.model(rows)

    def configure_optimizers(self):
        optimizer = self.make(self.parameters())
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.99)]


def fit(module, epochs, resume=None, **options):
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        **options,
    )
    trainer.fit(module, DataLoader(range(32), 16), ckpt_path=resume)
    return trainer


@pytest.mark.parametrize("make", [LQNSSO, wrapped_adam, published])
def test_lightning_fits_saves_and_resumes(make, tmp_path):
    whole, resumed = Module(make), Module(make)
    fit(whole, 12)
    fit(Module(make), 5).save_checkpoint(tmp_path / "half.ckpt")
    fit(resumed, 12, tmp_path / "half.ckpt")
    assert torch.equal(flat(whole.parameters()), flat(resumed.parameters()))
    assert whole.model() < Regression()()


@pytest.mark.parametrize("options", [{"gradient_clip_val": 0.1}, {"precision": "bf16-mixed"}], ids=str)
@pytest.mark.parametrize("make", [LQNSSO, wrapped_adam, published])
def test_lightning_with_skipped_batches_clipping_and_autocast(make, options):
    module = Module(make, skip=1)
    fit(module, 12, **options)
    assert module.model(slice(16)) < 0.9 * Regression()(slice(16))


def test_lightnings_accumulation_is_warned_of_if_the_solver_is_asked_for():
    with pytest.warns(UserWarning, match="accumulate_grad_batches"):
        fit(Module(lambda params: LQNSSO(params, minibatch=False)), 1, accumulate_grad_batches=2)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*accumulate_grad_batches")
        fit(Module(LQNSSO), 2)


@pytest.mark.parametrize("seed", range(3))
def test_gpytorch_fits_through_failed_factorisations(seed):
    class Model(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
            self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))

    torch.manual_seed(seed)
    x, ends = torch.rand(80), []
    y = 60 * torch.cos(7 * x) + torch.randn(80)
    for kind in (LQNSSO, torch.optim.LBFGS):
        model = Model()
        likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        run(
            kind(model.parameters(), line_search_fn="strong_wolfe"),
            lambda m=model, f=likelihood: -f(m(x), y),
            5,
        )
        ends.append(-likelihood(model(x), y).item())
    assert ends[0] < ends[1] + 0.01


@pytest.mark.parametrize("make", [LQNSSO, Projective])
def test_skorch_fits_pickles_and_goes_on(make):
    model = Regression()
    x, y = model.inputs, model.inputs.sum(1, keepdim=True).sin()
    net = skorch.NeuralNetRegressor(
        model.net, optimizer=make, train_split=None, max_epochs=20, verbose=0
    ).fit(x, y)
    twin = pickle.loads(pickle.dumps(net))
    assert net.history[-1, "train_loss"] < 0.9 * net.history[0, "train_loss"]
    for each in (net, twin):
        each.partial_fit(x, y, epochs=3)
    assert torch.equal(flat(net.module_.parameters()), flat(twin.module_.parameters()))


def test_accelerate_accumulates_saves_and_resumes(tmp_path, fresh_accelerate):
    def train(steps, load=False):
        accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=2), Regression()
        model, optimizer = accelerator.prepare(model, wrapped_adam(model.parameters()))
        if load:
            accelerator.load_state(tmp_path)
        for _ in range(2 * steps):
            with accelerator.accumulate(model):
                accelerator.backward(model())
                optimizer.step()
                optimizer.zero_grad()
        accelerator.save_state(tmp_path)
        return flat(model.parameters())

    twin = Regression()
    run(wrapped_adam(twin.parameters()), twin, 20)
    train(10)
    assert torch.equal(train(10, load=True), flat(twin.parameters()))


def test_the_wrapper_goes_round_an_optimizer_that_accelerate_has_prepared(fresh_accelerate):
    accelerator, model, twin = (
        Accelerator(cpu=True, gradient_accumulation_steps=2),
        Regression(),
        Regression(),
    )
    model, prepared = accelerator.prepare(model, torch.optim.AdamW(model.parameters(), 0.01))
    optimizer, other = ProjectiveGD(prepared, 3, 3), wrapped_adam(twin.parameters())
    for _ in range(40):
        with accelerator.accumulate(model):
            accelerator.backward(model())
            optimizer.step()
            optimizer.zero_grad()
    run(other, twin, 20)
    optimizer.load_state_dict(other.state_dict())
    other.load_state_dict(optimizer.state_dict())
    with always_settled(), optimizer.averaged(), other.averaged():
        assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


def test_averaged_through_fabrics_proxy_is_current_and_guarded():
    fabric, model = lightning.Fabric(accelerator="cpu"), Regression()
    optimizer = wrapped_adam(model.parameters())
    _, proxy = fabric.setup(model, optimizer)
    for _ in range(2):
        run(proxy, model, 14)
        with always_settled(), proxy.averaged(), pytest.raises(RuntimeError, match="averaged"):
            mean = flat(model.parameters())
            proxy.state_dict()
        with always_settled(), optimizer.averaged():
            assert torch.equal(mean, flat(model.parameters()))
        proxy.load_state_dict(proxy.state_dict())
    assert proxy.report == optimizer.report and proxy.report.step == 27


def test_lightning_cli_and_hydra_build_it_from_a_configuration(monkeypatch):
    monkeypatch.setattr("sys.argv", ["train"])
    options = {"lr": 0.1, "inner": "SGD", "period": 7}
    configured = {
        "class_path": "torch_sso.Projective",
        "init_args": {**options, "inner_options": {"momentum": 0.5}},
    }

    class Bare(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = Regression()

    trainer = {"accelerator": "cpu", "logger": False}
    cli = LightningCLI(
        Bare, run=False, args={"optimizer": configured, "trainer": trainer}, seed_everything_default=False
    )
    by_hydra = instantiate(
        {"_target_": "torch_sso.Projective", **options, "momentum": 0.5}, Regression().parameters()
    )
    for optimizer in (cli.model.configure_optimizers(), by_hydra):
        assert isinstance(optimizer.inner, torch.optim.SGD) and "period=7" in repr(optimizer)
        assert (optimizer.defaults["lr"], optimizer.defaults["momentum"]) == (0.1, 0.5)


def test_the_trainer_keeps_its_weight_decay_and_groups_when_it_builds_the_wrapper(tmp_path, fresh_accelerate):
    def train(**recipe):
        torch.manual_seed(0)
        config = transformers.GPT2Config(vocab_size=16, n_positions=8, n_embd=8, n_layer=1, n_head=1)
        options = {"learning_rate": 0.01, "weight_decay": 0.3, "report_to": [], "disable_tqdm": True}
        arguments = transformers.TrainingArguments(tmp_path, max_steps=3, use_cpu=True, **options)
        data = [{"input_ids": row, "labels": row} for row in torch.randint(16, (16, 8))]
        model = transformers.GPT2LMHeadModel(config)
        (trainer := transformers.Trainer(model, arguments, train_dataset=data, **recipe)).train()
        return trainer, flat(model.parameters())

    (trainer, ours), (_, theirs) = train(optimizer_cls_and_kwargs=(Projective, {"lr": 0.01})), train()
    wrapper = trainer.optimizer.optimizer
    assert isinstance(wrapper, ProjectiveGD) and [g["weight_decay"] for g in wrapper.param_groups] == [0.3, 0]
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=0)


def test_transformers_trainer_trains_and_resumes(tmp_path, fresh_accelerate):
    def train(resume=None):
        torch.manual_seed(0)
        config = transformers.GPT2Config(vocab_size=16, n_positions=8, n_embd=8, n_layer=1, n_head=1)
        model = transformers.GPT2LMHeadModel(config)
        optimizer, rows = (
            wrapped_adam(model.parameters()),
            [(torch.arange(8) + shift) % 16 for shift in range(16)],
        )
        arguments = transformers.TrainingArguments(
            tmp_path, max_steps=20, save_steps=10, use_cpu=True, report_to=[], disable_tqdm=True
        )
        data = [{"input_ids": row, "labels": row} for row in rows]
        result = transformers.Trainer(
            model, arguments, train_dataset=data, optimizers=(optimizer, None)
        ).train(resume)
        assert optimizer.report.total_jumps > 0 and result.training_loss < 2.7
        return flat(model.parameters())

    assert torch.equal(train(), train(str(tmp_path / "checkpoint-10")))
