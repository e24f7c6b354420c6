"""The log-Gaussian Cox process on a grid (Dieng et al., 2017, section 3.3)."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, Poisson

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.densities import normal_log_prob, require_positive
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.pictures import Maps, Picture
from inclusive_vi.modelling.rows import Batch, Rows, Schema
from inclusive_vi.models.gaussian_processes.kernel_scales import choose_scales, squared_exponential

_MOST_CELLS_SEARCHED = 1600


class CoxProcess(Model):
    """A cell's count is Poisson(area * exp(f)), where f is a Gaussian process over the cells' centres.

    f is the log of the average intensity, plus `level` ~ N(0, 1), plus a process with a squared exponential
    kernel. That kernel is a product over the two axes, and the latent `weights` ~ N(0, I) are the process in
    the eigenvectors of each. The data comes from the `PointPattern` layout.

    Args:
        length_scale: The kernel's, in the units of the coordinates. By default the one with the best Laplace
            evidence on a grid of values.
        amplitude: The prior sd of the process. By default chosen in the same way.
    """

    x_factor: Tensor
    y_factor: Tensor
    log_mean_count: Tensor
    length_scale: Tensor
    amplitude: Tensor

    def __init__(self, *, length_scale: float | None = None, amplitude: float | None = None) -> None:
        super().__init__()
        require_positive(length_scale=length_scale, amplitude=amplitude)
        self.given_scales = (length_scale, amplitude)

    def setup(self, schema: Schema) -> None:
        if not {"cell_x", "cell_y"} <= set(schema.labels):
            raise InclusiveVIError(
                "CoxProcess needs points counted on a grid. Set data.layout to PointPattern."
            )
        self.centres = [[float(label) for label in schema.labels[axis]] for axis in ("cell_x", "cell_y")]
        self.cell_size = [(axis[-1] - axis[0]) / (len(axis) - 1) for axis in self.centres]
        for name, axis in zip(("x_factor", "y_factor"), self.centres, strict=True):
            self.register_buffer(name, torch.eye(len(axis)))
        for name in ("log_mean_count", "length_scale", "amplitude"):
            self.register_buffer(name, torch.ones(()))

    def initialise(self, rows: Rows) -> None:
        if None in self.given_scales and rows.count > _MOST_CELLS_SEARCHED:
            raise InclusiveVIError(
                f"CoxProcess chooses its kernel on at most {_MOST_CELLS_SEARCHED:,} cells, and this grid has "
                f"{rows.count:,}. Give length_scale and amplitude; a fit on a coarser grid will suggest them."
            )
        cells = rows.take()
        counts = cells["y"].double()
        offset = counts.mean().log()
        x_axis, y_axis = (
            size * torch.arange(len(axis)).to(counts)[:, None]
            for size, axis in zip(self.cell_size, self.centres, strict=True)
        )
        places = torch.cat([x_axis[cells["cell_x"]], y_axis[cells["cell_y"]]], dim=1)
        length_scale, amplitude = choose_scales(
            lambda length, height: 1 + height**2 * squared_exponential(places, places, length),
            lambda values: _poisson_log_prob(counts, offset + values),
            start=(2 * math.prod(self.cell_size) ** 0.5, 1.0),
            given=self.given_scales,
        )
        for factor, axis in ((self.x_factor, x_axis), (self.y_factor, y_axis)):
            variances, directions = torch.linalg.eigh(squared_exponential(axis, axis, length_scale))
            factor.copy_((directions * variances.clamp_min(0).sqrt()).flip(1))
        self.log_mean_count.copy_(offset)
        self.length_scale.fill_(length_scale)
        self.amplitude.fill_(amplitude)

    def latents(self, schema: Schema) -> dict[str, Latent]:
        return {"level": Latent(), "weights": Latent((len(self.y_factor), len(self.x_factor)))}

    def log_prior(self, z: Values) -> Tensor:
        return normal_log_prob(z["level"]) + normal_log_prob(z["weights"]).sum()

    def log_intensity(self, z: Values) -> Tensor:
        """f, the log of the points per unit area, for any leading axes of draws: (..., y, x)."""
        process = self.amplitude * (self.y_factor @ z["weights"] @ self.x_factor.mT)
        return process + (z["level"] + self.log_mean_count - self._log_area)[..., None, None]

    @property
    def _log_area(self) -> float:
        return math.log(math.prod(self.cell_size))

    def _log_rate(self, z: Values, data: Batch) -> Tensor:
        cells = data["cell_y"] * len(self.x_factor) + data["cell_x"]
        return self.log_intensity(z).flatten().index_select(0, cells) + self._log_area

    def predictive(self, z: Values, data: Batch) -> Distribution:
        return Poisson(self._log_rate(z, data).exp())

    def log_likelihood(self, z: Values, data: Batch) -> Tensor:
        return _poisson_log_prob(data["y"], self._log_rate(z, data))

    def pictures(self, draws: Values, schema: Schema) -> list[Picture]:
        (x_axis, y_axis), (width, height) = self.centres, self.cell_size
        extent = (
            x_axis[0] - width / 2,
            x_axis[-1] + width / 2,
            y_axis[0] - height / 2,
            y_axis[-1] + height / 2,
        )
        log_intensity = self.log_intensity(draws)
        return [
            Maps(name, title, ["mean", "sd"], torch.stack([values.mean(0), values.std(0)]), extent)
            for name, title, values in (
                ("intensity", "Points per unit area", log_intensity.exp()),
                ("log_intensity", "Log of the points per unit area", log_intensity),
            )
        ]


def _poisson_log_prob(counts: Tensor, log_rate: Tensor) -> Tensor:
    return counts * log_rate - log_rate.exp() - (counts + 1).lgamma()
