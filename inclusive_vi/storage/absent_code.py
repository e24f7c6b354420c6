"""What takes the place of a user's own parts when a stored posterior is opened without their code."""

from typing import Any, NoReturn

import torch

from inclusive_vi.component import ForeignCodeError
from inclusive_vi.data.preprocessing.layout import Layout
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.family import Family
from inclusive_vi.modelling.latent import Latent
from inclusive_vi.modelling.model import LogDensity
from inclusive_vi.modelling.target import Target
from inclusive_vi.objectives.objective import Objective


def placeholders_for(
    record: dict[str, Any], absent: list[str], latents: dict[str, Latent], all_shared: bool, amortised: bool
) -> dict[str, Any]:
    """A finished fit keeps its draws, and q needs neither the model nor an objective that only trained it."""
    plain, single = record["draws_from_family"], all_shared or amortised
    has_draws = bool(record["results"]) and single
    placeholders: dict[str, Any] = {}
    if "model" in absent and (all_shared or has_draws):
        placeholders["model"] = _AbsentModel(None, latents)
        placeholders["model"].observed = record["observed"]
    if "objective" in absent and (has_draws or (plain and single)):
        placeholders["objective"] = _PlainObjective() if plain else _AbsentObjective("objective")
    if ("family" in absent or ("model" in absent and amortised)) and has_draws:
        part = "family" if "family" in absent else "model"
        placeholders |= {"family": _AbsentFamily(part), "objective": _AbsentObjective(part)}
    for name in absent:
        if name not in placeholders:
            raise needs_code(name)
    return placeholders


def needs_code(part: str) -> ForeignCodeError:
    keyword = "config='config.yaml'" if part == "layout" else f"{part}=your_{part}"
    return ForeignCodeError(
        f"This needs the code of your own {part}, which is never imported on a stored file's word. Use "
        f"ivi.load(path, {keyword}), or on the command line add --config with the run's config.yaml."
    )


class _AbsentModel(LogDensity):
    def _missing(self, signature: str) -> InclusiveVIError:
        return needs_code("model")


class _AbsentFamily(Family):
    def __init__(self, lacking: str) -> None:
        super().__init__()
        self.lacking = lacking

    def setup(self, target: Target) -> None:
        self.placeholder = torch.nn.Parameter(torch.zeros(0))
        self.noise_size = target.space.size

    def forward(self, *context: Any) -> NoReturn:  # type: ignore[override]
        raise needs_code(self.lacking)


class _PlainObjective(Objective):
    """Stands in for one that only trained the family."""


class _AbsentObjective(Objective):
    def __init__(self, lacking: str) -> None:
        super().__init__()
        self.lacking = lacking

    def draw(self, *arguments: Any) -> NoReturn:  # type: ignore[override]
        raise needs_code(self.lacking)

    draw_rows = draw


class AbsentLayout(Layout):
    def transform(self, frame: Any) -> NoReturn:
        raise needs_code("layout")
