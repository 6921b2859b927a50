"""The training loop of the image examples. It is the ordinary one for every optimizer but LBFGS."""

import argparse
import shlex
import sys
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams
from tqdm import tqdm

import image_data
from torch_sso import LQNSSO, ProjectiveGD
from torch_sso.tensorboard import ReportLogger
from torch_sso_examples.curves import Curve, fresh_folder
from torch_sso_examples.data_files import DataError, Labelled

OPTIMIZERS = ("sgd", "adam", "projective-sgd", "projective-adam", "lqnsso", "lbfgs")
_LOG_EVERY = 20
_SETTINGS = ("dataset", "optimizer", "seed", "epochs", "batch_size", "lr", "data_dir", "no_download")


def make_optimizer(name: str, model: nn.Module, lr: float | None) -> Any:
    """`lr` is the rate of SGD and Adam. The other two find their own steps."""
    if name.startswith("projective-"):
        return ProjectiveGD(make_optimizer(name.removeprefix("projective-"), model, lr))
    if name == "sgd":
        return torch.optim.SGD(model.parameters(), 1e-2 if lr is None else lr, momentum=0.9)
    if name == "adam":
        return torch.optim.Adam(model.parameters(), 1e-3 if lr is None else lr)
    if name == "lqnsso":
        return LQNSSO(model.parameters())
    return torch.optim.LBFGS(model.parameters(), max_iter=4, history_size=10, line_search_fn="strong_wolfe")


def common_arguments(description: str | None, name: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data-dir", type=Path, default=Path("data"))
    parser.add_argument("--no-download", action="store_true")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--batch-size", type=int, default=128)
    parser.add_argument("--lr", type=float, help="for SGD (default 0.01) and Adam (default 0.001)")
    parser.add_argument("--output", type=Path, default=fresh_folder(name), help="for logs and checkpoints")
    return parser


def script_arguments(description: str | None, name: str) -> argparse.ArgumentParser:
    parser = common_arguments(description, name)
    parser.add_argument("--optimizer", type=str.lower, choices=OPTIMIZERS, default="projective-adam")
    parser.add_argument("--resume", type=Path, help="a checkpoint.pt to continue, up to --epochs in all")
    return parser


def parse(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """With --resume, whatever is not given again is as it was in that run."""
    args = parser.parse_args()
    if args.resume is None:
        return args
    try:
        saved = torch.load(args.resume, map_location="cpu", weights_only=True)
        settings = saved.get("settings") or {"optimizer": saved["name"]}
    except Exception as error:
        sys.exit(f"Cannot resume from {args.resume}: {error}")
    if "settings" not in saved:
        print(
            f"{args.resume} does not record its settings. Give --dataset, --batch-size and --seed as before."
        )
    if saved["progress"]["epoch"] == settings.get("epochs"):
        del settings["epochs"]  # a finished run is resumed to make it longer
    parser.set_defaults(**settings)
    args = parser.parse_args()
    if "dataset" in settings and args.dataset != settings["dataset"]:
        sys.exit(f"{args.resume} is a run on {settings['dataset']}, and cannot go on with {args.dataset}.")
    return args


def load_data(dataset: str, args: argparse.Namespace) -> image_data.Splits:
    if args.epochs < 1 or args.batch_size < 1:
        sys.exit("--epochs and --batch-size must be at least 1.")
    try:
        torch.zeros(1, device=args.device)
    except (RuntimeError, AssertionError) as error:
        sys.exit(f"Cannot use --device {args.device}: {error}")
    try:
        return image_data.load(dataset, args.data_dir, not args.no_download)
    except DataError as error:
        sys.exit(str(error))


@torch.no_grad()
def evaluate(model: nn.Module, split: Labelled, device: str) -> dict[str, float]:
    model.eval()
    logits = torch.cat([model(images.to(device)).cpu() for images in split[0].split(500)])
    model.train()
    accuracy = (logits.argmax(1) == split[1]).float().mean().item()
    return {"loss": F.cross_entropy(logits, split[1]).item(), "accuracy": accuracy}


class Trainer:
    """One run. It writes TensorBoard events and, after each epoch, checkpoint.pt into `folder`."""

    def __init__(
        self, make_model: Callable[[], nn.Module], name: str, args: argparse.Namespace, folder: Path
    ) -> None:
        torch.manual_seed(args.seed)
        self.name, self.args, self.folder = name, args, folder
        self.model = make_model().to(args.device)
        self.optimizer = make_optimizer(name, self.model, args.lr)
        self.dataset = getattr(args, "task", None) or getattr(args, "dataset", "cifar10")
        self.curve, self._has_saved = Curve(), False
        self.progress: dict[str, Any] = {"epoch": 0, "step": 0, "calls": 0, "seconds": 0.0}

    def resume(self, path: Path) -> None:
        try:
            saved = torch.load(path, map_location="cpu", weights_only=True)
            if saved["name"] != self.name:
                sys.exit(f"{path} is a run of {saved['name']}. Pass --optimizer {saved['name']}.")
            self.model.load_state_dict(saved["model"])
            self.optimizer.load_state_dict(saved["optimizer"])
        except Exception as error:
            sys.exit(f"Cannot resume from {path}: {error}")
        self.progress, self.curve = saved["progress"], Curve(**saved["curve"])
        if self.args.lr is not None and self.name not in ("lqnsso", "lbfgs"):
            self.optimizer.param_groups[0]["lr"] = self.args.lr

    def fit(self, data: image_data.Splits) -> dict[str, float]:
        """Train up to `args.epochs`, and return the test loss and accuracy."""
        try:
            return self._fit(data)
        except KeyboardInterrupt:
            sys.exit(self._how_to_resume())

    def _how_to_resume(self) -> str:
        path = self.folder / "checkpoint.pt" if self._has_saved else getattr(self.args, "resume", None)
        if path is None:
            return "Interrupted before the end of the first epoch, so there is nothing to resume."
        script = Path(__file__).with_name("cifar10.py" if self.dataset == "cifar10" else "mnist.py")
        command = shlex.join(map(str, [sys.executable, script, "--resume", path, "--output", self.folder]))
        return f"Interrupted. To resume from the last whole epoch:\n{command}"

    def _fit(self, data: image_data.Splits) -> dict[str, float]:
        args, scores = self.args, None
        with SummaryWriter(str(self.folder)) as writer:
            while self.progress["epoch"] < args.epochs:
                self._train_epoch(data[0], writer)
                self._save()
                scores = self._test(data)
                for key, value in scores.items():
                    writer.add_scalar(f"test/{key}", value, self.progress["step"])
                print(
                    f"{self.name}, epoch {self.progress['epoch']}:",
                    *(f"{k} {v:.4f}" for k, v in scores.items()),
                )
            scores = scores or self._test(data)
            rate = self.optimizer.param_groups[0]["lr"]
            settings = {"optimizer": self.name, "lr": rate, "batch_size": args.batch_size, "seed": args.seed}
            # add_hparams would give each figure a chart of one point, ahead of the curves.
            for summary in hparams(settings, {f"test/{key}": value for key, value in scores.items()}):
                writer._get_file_writer().add_summary(summary)
        return scores

    def _test(self, data: image_data.Splits) -> dict[str, float]:
        scores = evaluate(self.model, data[1], self.args.device)
        if isinstance(self.optimizer, ProjectiveGD):
            sample, device = data[0][0][:: max(1, len(data[0][0]) // 2000)], self.args.device
            with self.optimizer.averaged(
                lambda: torch.optim.swa_utils.update_bn([sample], self.model, device)
            ):
                scores |= {f"averaged_{k}": v for k, v in evaluate(self.model, data[1], device).items()}
        return scores

    def _train_epoch(self, split: Labelled, writer: SummaryWriter) -> None:
        args, progress, losses = self.args, self.progress, []
        logger = ReportLogger(self.optimizer, writer) if hasattr(self.optimizer, "report") else None
        shuffle = torch.Generator().manual_seed(10_000 * args.seed + progress["epoch"])
        batches = torch.randperm(len(split[0]), generator=shuffle).split(args.batch_size)
        for batch in tqdm(batches, desc=f"{self.name}, epoch {progress['epoch'] + 1}", leave=False):
            start = time.perf_counter()
            losses.append(self._step(split[0][batch].to(args.device), split[1][batch].to(args.device)))
            progress["seconds"] += time.perf_counter() - start
            progress["step"] += 1
            if len(losses) == _LOG_EVERY or batch is batches[-1]:
                self.curve.add(
                    writer,
                    progress["step"],
                    progress["calls"],
                    progress["seconds"],
                    sum(losses) / len(losses),
                )
                losses = []
                if logger:
                    logger.log(progress["step"])
        progress["epoch"] += 1

    def _step(self, images: Tensor, labels: Tensor) -> float:
        def backward() -> Tensor:
            self.optimizer.zero_grad()
            loss = F.cross_entropy(self.model(images), labels)
            loss.backward()
            self.progress["calls"] += 1
            return loss.detach()

        if self.name == "lbfgs":
            return self.optimizer.step(backward).item()
        loss = backward()
        self.optimizer.step()
        return loss.item()

    def _save(self) -> None:
        state = {"name": self.name, "progress": self.progress, "curve": asdict(self.curve)}
        state |= {"model": self.model.state_dict(), "optimizer": self.optimizer.state_dict()}
        given = {
            **vars(self.args),
            "dataset": self.dataset,
            "optimizer": self.name,
            "data_dir": str(self.args.data_dir.resolve()),
        }
        state["settings"] = {name: given[name] for name in _SETTINGS}
        # Renaming last means that an interruption cannot damage the previous checkpoint.
        torch.save(state, self.folder / "checkpoint.partial")
        (self.folder / "checkpoint.partial").replace(self.folder / "checkpoint.pt")
        self._has_saved = True


def run_script(make_model: Callable[[], nn.Module], dataset: str, args: argparse.Namespace) -> None:
    data = load_data(dataset, args)
    trainer = Trainer(make_model, args.optimizer, args, args.output)
    if args.resume:
        trainer.resume(args.resume)
    scores = trainer.fit(data)
    print(f"Test accuracy {scores['accuracy']:.4f}. Logs and checkpoint.pt are in {args.output}.")
