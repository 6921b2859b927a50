"""ResNet-50 with torch alone: He, Zhang, Ren and Sun, "Deep Residual Learning for Image Recognition"."""

from torch import Tensor, nn


def _normalised(inputs: int, outputs: int, size: int, stride: int = 1) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False), nn.BatchNorm2d(outputs)]


class _Bottleneck(nn.Module):
    def __init__(self, inputs: int, width: int, stride: int) -> None:
        super().__init__()
        narrow = [*_normalised(inputs, width, 1), nn.ReLU(), *_normalised(width, width, 3, stride), nn.ReLU()]
        self.branch = nn.Sequential(*narrow, *_normalised(width, 4 * width, 1))
        self.shortcut = nn.Sequential(
            *_normalised(inputs, 4 * width, 1, stride) if inputs != 4 * width else []
        )

    def forward(self, images: Tensor) -> Tensor:
        return (self.branch(images) + self.shortcut(images)).relu()


def resnet(width: int = 64, depths: tuple[int, ...] = (3, 4, 6, 3), classes: int = 1000) -> nn.Module:
    layers, inputs = [*_normalised(3, width, 7, 2), nn.ReLU(), nn.MaxPool2d(3, 2, 1)], width
    for stage, depth in enumerate(depths):
        for block in range(depth):
            layers.append(_Bottleneck(inputs, width << stage, 2 if stage and not block else 1))
            inputs = 4 * width << stage
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(inputs, classes))
