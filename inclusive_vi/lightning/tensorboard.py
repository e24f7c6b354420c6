"""What TensorBoard shows."""

import io
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger, TensorBoardLogger
from torch import Tensor

from inclusive_vi.posterior.fit import Fit

_SANDWICH = ("elbo", "log_evidence", "cubo")


class RunLogger(TensorBoardLogger):
    """Writes its events, and nothing else, directly in the run's folder."""

    def __init__(self, folder: Path, resumed_at: int | None = None) -> None:
        # A killed run logged past its last checkpoint; TensorBoard hides those points.
        purge_step = None if resumed_at is None else resumed_at + 1
        super().__init__(
            folder, name="", version="", default_hp_metric=False, purge_step=purge_step, max_queue=1000
        )
        self._is_open = False

    @property
    def experiment(self) -> Any:
        """Lightning asks for it before a fit has passed its checks, and a refused one must write nothing."""
        return super().experiment if self._is_open else None

    def open(self) -> None:
        self._is_open = True
        tags = [f"evidence/{name}$" for name in _SANDWICH]
        self.experiment.add_custom_scalars({"evidence": {"sandwich": ["Multiline", tags]}})

    def save(self) -> None:
        """config.yaml holds what hparams.yaml would."""

    def finalize(self, status: str) -> None:
        """The final figures come after Lightning's fit has ended, so the file stays open until `close`."""

    def close(self) -> None:
        if self._is_open:
            self.experiment.close()


def tagged(scalars: Mapping[str, Any], prefix: str = "") -> dict[str, float]:
    """Figures named as in metrics.json, under the headings that group them."""

    def tag(name: str) -> str:
        if prefix or "/" in name:
            return prefix + name
        if name.startswith("test_"):
            return f"held_out/{name.removeprefix('test_')}"
        return f"evidence/{name}" if name in _SANDWICH else f"diagnostics/{name}"

    return {tag(name): float(value) for name, value in scalars.items() if isinstance(value, int | float)}


def add_scalars(loggers: Iterable[Logger], scalars: Mapping[str, float], update: int) -> None:
    finite = {name: value for name, value in scalars.items() if math.isfinite(value)}
    for logger in loggers:
        logger.log_metrics(finite, update)


def add_histograms(loggers: Iterable[Logger], histograms: Mapping[str, Tensor], update: int) -> None:
    for writer in _writers(loggers):
        for name, values in histograms.items():
            if len(finite := values[values.isfinite()].double()):
                _add_histogram(writer, f"latents/{name}", finite, update)


def _add_histogram(writer: Any, tag: str, values: Tensor, update: int) -> None:
    counts, edges = values.cpu().histogram(30)  # several times quicker than the writer's own binning
    moments: tuple[Any, ...] = (values.min(), values.max(), len(values), values.sum(), values.square().sum())
    writer.add_histogram_raw(tag, *map(float, moments), edges[1:].tolist(), counts.tolist(), update)


def add_images(loggers: Iterable[Logger], images: Mapping[str, bytes], update: int) -> None:
    """From PNG files' contents."""
    for writer in _writers(loggers):
        for name, content in images.items():
            from matplotlib.image import imread

            writer.add_image(
                f"pictures/{name}", imread(io.BytesIO(content))[..., :3], update, dataformats="HWC"
            )


def add_review(loggers: Sequence[Logger], fit: Fit) -> None:
    """What the report shows of an encoder. Without a writer it is not computed."""
    if not _writers(loggers) or fit.review is None:
        return
    from inclusive_vi.report import encoder  # matplotlib is slow to import

    review, update = fit.review, fit.record.updates
    add_scalars(loggers, tagged(encoder.review_scalars(review), "encoder/"), update)
    tables = [rows.to_string(index=False) for rows in encoder.review_tables(review).values()]
    add_text(loggers, "encoder", "\n\n".join([*review.omitted, *tables]), update)
    images = {name: figure.as_png() for name, figure in encoder.review_figures(review).items()}
    add_images(loggers, images, update)
    for writer in _writers(loggers):  # a Trainer that has finished will not
        writer.flush()


def add_text(loggers: Iterable[Logger], tag: str, text: str, update: int) -> None:
    for writer in _writers(loggers):
        writer.add_text(tag, textwrap.indent(text, "    "), update)  # so that Markdown leaves names alone


def _writers(loggers: Iterable[Logger]) -> list[Any]:
    return [logger.experiment for logger in loggers if isinstance(logger, TensorBoardLogger)]
