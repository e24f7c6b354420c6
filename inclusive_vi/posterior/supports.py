"""Fitting runs without argument validation, which would hide values outside a distribution's support."""

from torch import Tensor

from inclusive_vi.models.batching import Tolerance, validation
from inclusive_vi.models.rows import Rows
from inclusive_vi.models.target import Target

_MOST_LATENTS, _MOST_ROWS = 16, 2**13


def support_complaints(target: Target, rows: Rows, draws: Tensor) -> tuple[list[str], list[str]]:
    """Problems and notes, from trying each latent's extreme draws with validation on.

    A complaint at only some draws means a latent strays outside its support. One at all of them is about the
    data, and may be meant, as with a Poisson likelihood for rates.
    """
    space, batch = target.space, rows.take(slice(0, _MOST_ROWS) if target.separable else slice(None))
    parts = [draws[:, piece] for piece in list(space.slices.values())[:_MOST_LATENTS]]
    tried = {int(index) for part in parts for index in (part.amin(1).argmin(), part.amax(1).argmax())}
    complaints = []
    for index in sorted(tried):
        z = space.constrain(draws[index])
        try:
            with validation(True), Tolerance():
                target.model.log_prior(z)
                if target.has_likelihood:
                    target.model.log_likelihood(z, batch)
        except ValueError as error:
            complaints.append(str(error).partition("\n")[0][:300])
    if not complaints:
        return [], []
    if len(complaints) == len(tried):
        return [], [f"torch.distributions objects to the model at every draw tried: {complaints[0]}"]
    return [
        "Some draws lie outside the support of one of the model's distributions. Give each latent its support, "
        f"such as constraints.positive. torch said: {complaints[0]}"
    ], []
