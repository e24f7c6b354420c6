"""The semi-supervised model of Kingma et al. (2014), for mnist_semi_supervised.yaml."""

import math

import pandas as pd
from torch import Tensor, nn
from torch.distributions import Bernoulli, Normal, constraints

import inclusive_vi as ivi
from inclusive_vi.modelling.rows import Rows

LABELLED = 500


class DigitAndStyle(ivi.Model):
    """An image is decoded from its digit, which the table's target gives where it is known, and a style.

    Each digit has weights of its own. Through one network that they shared, the style could stand in for the digit.
    """

    observed = "x"

    def __init__(self, styles: int = 6) -> None:
        super().__init__()
        self.styles, self.decoder = styles, nn.Linear(10 * (styles + 1), 784)

    def initialise(self, rows: Rows) -> None:
        self.decoder.bias.copy_(rows.take()["x"].mean(0).logit(1e-4))

    def latents(self, schema: ivi.models.Schema) -> dict[str, ivi.Latent]:
        return {
            "digit": ivi.Latent((10,), constraints.one_hot, per_row=True, observed="y"),
            "style": ivi.Latent((self.styles,), per_row=True),
        }

    def log_row_prior(self, z: dict[str, Tensor], data: dict[str, Tensor]) -> Tensor:
        return Normal(0.0, 1.0).log_prob(z["style"]).sum(1) - math.log(10)

    def predictive(self, z: dict[str, Tensor], data: dict[str, Tensor]) -> Bernoulli:
        style = nn.functional.pad(z["style"], (0, 1), value=3.0)  # the constant gives each digit a mean
        return Bernoulli(logits=self.decoder((z["digit"][..., None] * style[..., None, :]).flatten(-2)))


class FewLabels(ivi.data.Tabular):
    """Hides all but 500 labels. A table whose own labels are mostly blank needs no such layout."""

    def admit(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        frame, notes = super().admit(frame)
        kept = frame[self.target].sample(min(LABELLED, len(frame)), random_state=0)
        return frame.assign(**{str(self.target): kept}), notes
