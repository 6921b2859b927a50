"""Pretrained networks, which load by name from Hugging Face."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd
import timm
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from problems.real.task import Score, Setup, classify, finite, fit
from problems.tasks import batches, cifar, python_text
from torch_sso_examples.data_files import DataError

_STEPS = 150
_TOKENS = 24  # a question is cut off here; about nine in ten are shorter
Question = tuple[list[int], int]


def resnet18(setup: Setup) -> Score:
    train, (images, labels) = cifar(setup.data)
    model = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10)
    mean, spread = (torch.tensor(model.pretrained_cfg[key]).view(3, 1, 1) for key in ("mean", "std"))  # type: ignore[index]
    test = zip(images[::4].split(250), labels[::4].split(250))
    return classify(
        setup, model, lambda x: model((x / 255 - mean) / spread), batches(train, 32, setup.seed), test, _STEPS
    )


def text_encoder(setup: Setup) -> Score:
    name = "sentence-transformers/all-MiniLM-L6-v2"
    return _classify_questions(setup, name, _pretrained(name), 16)


def lora(setup: Setup) -> Score:
    from peft import LoraConfig, get_peft_model

    name = "distilbert/distilgpt2"
    adapters = LoraConfig(
        r=8,
        lora_alpha=16,
        target_modules=r"h\.[345]\.(attn\.c_attn|mlp\.c_fc)",
        fan_in_fan_out=True,
    )
    body = _pretrained(name, activation_function="gelu_pytorch_tanh")  # its own function, in one kernel
    return _classify_questions(setup, name, get_peft_model(body, adapters), 8)


def language_model(setup: Setup) -> Score:
    """All 82 million parameters of distilgpt2 learn to continue Python's manual, in 40 batches of 4 × 32."""
    from transformers import AutoTokenizer

    name = "distilbert/distilgpt2"
    body, tokenize = (
        _pretrained(name, activation_function="gelu_pytorch_tanh"),
        AutoTokenizer.from_pretrained(name),
    )
    pieces = torch.tensor(tokenize(" ".join(python_text().split()[:30_000]))["input_ids"]).unfold(0, 33, 32)

    def loss_of(tokens: Tensor) -> Tensor:
        logits = body(input_ids=tokens[:, :-1]).last_hidden_state @ body.wte.weight.T
        return F.cross_entropy(logits.flatten(0, 1), tokens[:, 1:].flatten())

    train = pieces[torch.arange(len(pieces)) % 30 > 0]
    fit(setup, body, loss_of, ((rows,) for rows in train[torch.randperm(len(train))].split(4)), 40)
    with torch.no_grad():
        return Score(finite(loss_of(pieces[::30])))


def _pretrained(name: str, **options: Any) -> Any:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    return transformers.AutoModel.from_pretrained(name, **options)


def _classify_questions(setup: Setup, name: str, body: Any, batch: int) -> Score:
    """A linear head on the mean of the tokens. A batch holds questions of like length, to spare padding."""
    train, test = (_questions(setup.data, name, split) for split in ("train", "test"))
    width = body.config.hidden_size
    head = nn.Sequential(nn.LayerNorm(width, elementwise_affine=False), nn.Linear(width, 77))

    def logits_of(tokens: Tensor) -> Tensor:
        present = tokens >= 0
        hidden = body(input_ids=tokens.clamp_min(0), attention_mask=present).last_hidden_state
        return head((hidden * present[..., None]).sum(1) / present.sum(1, keepdim=True))

    generator = torch.Generator().manual_seed(setup.seed)
    drawn = [train[index] for index in torch.randperm(len(train), generator=generator)[: _STEPS * batch]]
    padded = list(_by_length(drawn, batch))
    shuffled = [padded[index] for index in torch.randperm(len(padded), generator=generator)]
    return classify(
        setup, nn.ModuleList([body, head]), logits_of, shuffled, _by_length(test[::4], 64), _STEPS
    )


def _by_length(questions: list[Question], size: int) -> Iterator[tuple[Tensor, Tensor]]:
    ordered = sorted(questions, key=lambda question: len(question[0]))
    for start in range(0, len(ordered), size):
        tokens, labels = zip(*ordered[start : start + size])
        rows = [torch.tensor(row) for row in tokens]
        yield nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=-1), torch.tensor(labels)


@cache
def _questions(data: Path, name: str, split: str) -> list[Question]:
    from transformers import AutoTokenizer

    path = data / "banking77" / f"{split}.csv"
    if not path.exists():
        raise DataError(f"There is no {path}. See docs/benchmarks.md.")
    rows = pd.read_csv(path, usecols=["text", "category"])
    labels, intents = pd.factorize(rows["category"], sort=True)
    if len(intents) != 77 or rows.isna().any(axis=None):
        raise DataError(f"{path} must have a text and a category in each row, with 77 categories.")
    tokenize = AutoTokenizer.from_pretrained(name)
    tokens = tokenize(rows["text"].tolist(), truncation=True, max_length=_TOKENS)["input_ids"]
    return list(zip(tokens, labels.tolist()))
