import gzip
import hashlib
import re
import runpy
import shlex
import struct
import subprocess
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest
import torch
import torchvision
from helpers import Regression, run
from PIL import Image
from sklearn.datasets import load_digits
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import image_data
import trainer
from torch_sso import LQNSSO, ProjectiveGD
from torch_sso.tensorboard import ReportLogger
from torch_sso_examples import data_files
from torch_sso_examples.sparse_files import read_sparse

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def example(monkeypatch, capsys, tmp_path):
    def start(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return start


def numbers_after(word, text):
    return [float(number) for number in re.findall(rf"{word} ([-+\d.e]*\d)", text)]


def digits(size):
    images, labels = (torch.tensor(array[:600]) for array in load_digits(return_X_y=True))
    large = torch.nn.functional.interpolate(images.view(-1, 1, 8, 8), size)[:, 0]
    return (15 * large).byte(), labels.byte()


def write_idx(folder, prefixes=("train", "t10k"), zipped=True):
    folder.mkdir(parents=True)
    for prefix in prefixes:
        for kind, tensor in zip(("images-idx3", "labels-idx1"), digits(28)):
            content = (
                struct.pack(f">3xB{tensor.dim()}I", tensor.dim(), *tensor.shape) + tensor.numpy().tobytes()
            )
            content = b"\0\0\x08" + content[3:]
            path = folder / f"{prefix}-{kind}-ubyte{'.gz' * zipped}"
            path.write_bytes(gzip.compress(content) if zipped else content)


def events(folder):
    return EventAccumulator(str(folder)).Reload()


def test_demo(example, tmp_path):
    table = example("demo", "--scale", 0.03, "--output", "out")
    assert [table.count(name) for name in ("LQNSSO", "tuned Muon", "GaussNewton")] == [4, 1, 1]
    assert Image.open(tmp_path / "out/convergence.png").width > 500
    losses = events(tmp_path / "out/PINN/LQNSSO").Scalars("loss/by_closure_call")
    assert len(losses) == 36 and losses[-1].value < losses[0].value


def test_deblurring_is_better_within_bounds(example, tmp_path):
    blurred, free, bounded = numbers_after("error", example("deblur", "--output", "d.png"))
    assert bounded < 0.8 * free < 0.8 * blurred and Image.open(tmp_path / "d.png").width > 500


def test_every_pixel_is_fitted(example, tmp_path):
    output = example("pixel_fits", "--side", "20", "--output", "p.png")
    assert "400 of 400 fits converged" in output and numbers_after("time is", output)[0] < 4
    assert (
        60 < numbers_after("standard error in", output)[0] < 75 and Image.open(tmp_path / "p.png").width > 500
    )


def test_small_examples(example, tmp_path):
    assert numbers_after("accuracy", example("logistic_regression"))[0] > 0.95
    assert numbers_after("error", example("pinn"))[0] < 1e-5
    assert numbers_after("error", example("pinn", "--optimizer", "LQNSSO"))[0] < 0.02
    lasso = numbers_after("objective", example("lasso"))
    assert lasso == pytest.approx([lasso[2]] * 3, rel=3e-3)
    first, second = numbers_after("objective", example("kernel_weights"))
    assert first == pytest.approx(second, abs=1e-7)
    assert "Exp(1) + 4: the true parameter lies in MSPS\n" in example(
        "confidence_regions", "--output", "r.png"
    )
    assert Image.open(tmp_path / "r.png").width > 500


@pytest.mark.parametrize("encoding, newline", [("utf-8", "\n"), ("utf-8-sig", "\r\n")])
def test_libsvm_and_dorothea_files_give_the_same_data(encoding, newline, tmp_path, example):
    files = {
        "a.svm": "# rows\n+1 1:1 3:1\n-1 2:1\n-1\n\n",
        "a.data": "1 3 \n2\n\n",
        "a.labels": "1\n-1\n-1\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_bytes(text.replace("\n", newline).encode(encoding))
    for name in ("a.svm", "a.data"):
        features, labels = read_sparse(tmp_path / name)
        assert features.to_dense()[:, :3].tolist() == [
            [1, 0, 1],
            [0, 1, 0],
            [0, 0, 0],
        ] and labels.tolist() == [1, 0, 0]
    assert numbers_after("accuracy", example("logistic_regression", "a.svm")) == [1.0]


@pytest.mark.parametrize(
    "text, message",
    [
        ("1 1:0,5\n0 1:1", "LIBSVM.*0,5"),
        ("1 1:1\n1 2:1", "two classes"),
        ("1 2\n3 4\n5 6", "no .labels file"),
    ],
)
def test_bad_files_are_explained(text, message, tmp_path, example):
    (tmp_path / "bad.txt").write_text(text)
    with pytest.raises(SystemExit, match=message):
        example("logistic_regression", "bad.txt")


@pytest.mark.parametrize("optimizer, zipped", [("projective-adam", True), ("lqnsso", False)])
def test_mnist_trains_and_resumes_exactly(optimizer, zipped, example, tmp_path):
    write_idx(tmp_path / "data/MNIST/raw", zipped=zipped)
    common = ("mnist", "--no-download", "--optimizer", optimizer, "--batch-size", 16, "--output")
    assert numbers_after("Test accuracy", example(*common, "whole"))[0] > 0.8
    example(*common, "parts", "--epochs", 1)
    example(*common, "parts", "--resume", "parts/checkpoint.pt")
    ends = [torch.load(tmp_path / name / "checkpoint.pt")["model"] for name in ("whole", "parts")]
    torch.testing.assert_close(*ends, atol=0, rtol=0)


def test_ctrl_c_says_how_to_resume_and_the_run_keeps_its_settings(example, tmp_path, monkeypatch):
    write_idx(tmp_path / "elsewhere/FashionMNIST/raw")
    settings = ("--dataset", "fashion-mnist", "--data-dir", "elsewhere", "--no-download", "--batch-size", 50)
    settings += ("--seed", 3, "--epochs", 2, "--lr", 0.02, "--optimizer", "projective-sgd")
    example("mnist", *settings, "--output", "whole")
    step = trainer.Trainer._step

    def interrupted(self, *batch):
        if self.progress["step"] == 15:
            raise KeyboardInterrupt
        return step(self, *batch)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="To resume") as stop:
        patch.setattr(trainer.Trainer, "_step", interrupted)
        example("mnist", *settings, "--output", "two parts")
    arguments = shlex.split(str(stop.value).splitlines()[1])[2:]
    with pytest.raises(SystemExit, match="run on fashion-mnist"):
        example("mnist", *arguments, "--dataset", "mnist")
    example("mnist", *arguments)
    ends = [torch.load(tmp_path / name / "checkpoint.pt")["model"] for name in ("whole", "two parts")]
    torch.testing.assert_close(*ends, atol=0, rtol=0)


def test_cifar10_reads_image_folders(example, tmp_path):
    for index, (image, label) in enumerate(zip(*digits(32))):
        folder = tmp_path / "data/cifar10" / ("train" if index % 5 else "test") / str(label.item())
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image.numpy()).save(folder / f"{index}.png")
    assert numbers_after("Test accuracy", example("cifar10", "--no-download", "--batch-size", 32))[0] > 0.8


@pytest.mark.parametrize("name", ["mnist", "cifar10"])
def test_missing_data_says_how_to_get_it(name, example):
    with pytest.raises(SystemExit, match="Run with a network, or"):
        example(name, "--no-download")


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "mirror")
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def test_download_and_its_failure(tmp_path, monkeypatch, mirror):
    monkeypatch.setattr(torchvision.datasets.MNIST, "mirrors", [mirror])
    with pytest.raises(data_files.DataError, match="download failed"):
        image_data.load("mnist", tmp_path / "data", download=True)
    write_idx(tmp_path / "mirror")
    files = [
        (path.name, hashlib.md5(path.read_bytes()).hexdigest()) for path in (tmp_path / "mirror").iterdir()
    ]
    monkeypatch.setattr(torchvision.datasets.MNIST, "resources", files)
    assert image_data.load("mnist", tmp_path / "data", download=True)[0][0].shape == (600, 1, 28, 28)


def test_a_truncated_idx_file_is_refused(tmp_path):
    write_idx(tmp_path / "raw", zipped=False)
    path = tmp_path / "raw/train-images-idx3-ubyte"
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.raises(data_files.DataError, match="Download it again"):
        image_data.load("mnist", tmp_path, download=False)


def test_compare_writes_events_a_plot_and_a_table(example, tmp_path):
    write_idx(tmp_path / "data", prefixes=["t10k"])
    names = ["sgd", "projective-sgd", "lbfgs", "lqnsso"]
    out = example("compare", "--no-download", "--batch-size", 4, "--output", "out", "--optimizers", *names)
    assert "only the test split" in out and (tmp_path / "out/results.md").read_text() in out
    assert Image.open(tmp_path / "out/loss.png").width > 500
    plain, wrapped = (events(tmp_path / "out" / name) for name in names[:2])
    for tag in ("loss/by_step", "loss/by_closure_call", "loss/by_millisecond"):
        # The same start and batches, so only balancing can tell the first twenty steps apart.
        assert plain.Scalars(tag)[0].value == pytest.approx(wrapped.Scalars(tag)[0].value, rel=2e-3)
    assert (
        max(event.value for event in wrapped.Scalars("optimizer/length")) > 0
        and len(wrapped.Scalars("test/accuracy")) == 3
    )
    assert wrapped.PluginTagToContent("hparams") and min(wrapped.Tags()["scalars"]).startswith("loss/")
    assert {event.value for event in events(tmp_path / "out/lqnsso").Scalars("optimizer/iterations")} == {1}


def test_the_logger_writes_each_report_once(tmp_path):
    model = Regression()
    optimizer, losses = ProjectiveGD(LQNSSO(model.parameters(), max_iter=1), period=3), []
    with SummaryWriter(tmp_path) as writer:
        logger = ReportLogger(optimizer, writer)
        for step in range(7):
            run(optimizer, model)
            logger.log(step)
            losses.append(optimizer.inner.report.loss)
    written = events(tmp_path)
    assert [event.step for event in written.Scalars("optimizer/length")] == [0, 2, 5]
    assert [event.value for event in written.Scalars("optimizer/inner/loss")] == pytest.approx(losses)
    assert written.Tensors("optimizer/inner/reason/text_summary")[0].tensor_proto.string_val == [b"max_iter"]


def test_the_torchrun_example():
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        "2",
        "--local-addr",
        "127.0.0.1",
    ]
    rendezvous = ["--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0"]
    command = [*launcher, *rendezvous, EXAMPLES / "distributed.py", "--fsdp"]
    output = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert numbers_after("ranks", output)[-1] < 0.15
