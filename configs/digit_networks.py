"""The networks of digits_convolutional.yaml, for images of shape (1, 8, 8)."""

from torch import nn


class Encoder(nn.Sequential):
    """From images to features. The family adds the last, linear layer."""

    def __init__(self, channels: int = 16) -> None:
        super().__init__(
            nn.Conv2d(1, channels, 3, padding=1),
            nn.BatchNorm2d(channels),
            nn.SiLU(),
            nn.Conv2d(channels, 2 * channels, 4, stride=2, padding=1),
            nn.BatchNorm2d(2 * channels),
            nn.SiLU(),
            nn.Flatten(),
        )


class Decoder(nn.Sequential):
    """From latents to each pixel's logit. Batch normalisation is not allowed here; dropout is."""

    def __init__(self, size: int = 4, channels: int = 16, dropout: float = 0.0) -> None:
        super().__init__(
            nn.Linear(size, channels * 4 * 4),
            nn.SiLU(),
            nn.Dropout(dropout),
            nn.Unflatten(1, (channels, 4, 4)),
            nn.ConvTranspose2d(channels, channels // 2, 4, stride=2, padding=1),
            nn.SiLU(),
            nn.Conv2d(channels // 2, 1, 3, padding=1),
        )
