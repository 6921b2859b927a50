"""A GPT of any size, which needs only torch."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self._heads = max(2, width // 64)
        self.attention = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.mix = nn.Linear(width, width)
        self.dense = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, hidden: Tensor) -> Tensor:
        query, key, value = self.attention(hidden).unflatten(2, (3, self._heads, -1)).permute(2, 0, 3, 1, 4)
        attended = F.scaled_dot_product_attention(query, key, value, is_causal=True)
        hidden = hidden + self.mix(attended.transpose(1, 2).flatten(2))
        return hidden + self.dense(hidden)


class GPT(nn.Module):
    """It has 12 tensors for each layer and 4 more. The output shares the embedding's weights."""

    def __init__(self, words: int, context: int, width: int, layers: int) -> None:
        super().__init__()
        self.embedding = nn.Parameter(0.02 * torch.randn(words, width))
        self.position = nn.Parameter(0.02 * torch.randn(context, width))
        self.blocks = nn.Sequential(*(_Block(width) for _ in range(layers)), nn.LayerNorm(width))

    def forward(self, words: Tensor) -> Tensor:
        """The logits of the next word, with a row for each word of each text."""
        hidden = F.embedding(words, self.embedding) + self.position[: words.shape[1]]
        return F.linear(self.blocks(hidden), self.embedding).flatten(0, 1)

    def loss(self, texts: Tensor) -> Tensor:
        return F.cross_entropy(self(texts[:, :-1]), texts[:, 1:].flatten())
