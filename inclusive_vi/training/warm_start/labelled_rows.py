"""The start of a semi-supervised fit: a short run on the labelled rows alone (Nigam et al., 2000).

From a cold start the many unlabelled rows would sort themselves into clusters of their own, which are not the classes.
"""

import itertools

import torch

from inclusive_vi.modelling.known_values import known_classes
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.randomness import Noise

_UPDATES, _BATCH, _MOST_ROWS, _MODEL_RATE = 120, 128, 4096, 0.01


def start_on_labelled(parts: Approximation, rows: Rows, noise: Noise) -> None:
    """By the fit's own objective."""
    target, family, objective = parts.target, parts.family, parts.objective
    if not (target.learns and any(latent.observed for latent in target.space.latents.values())):
        return
    known = [torch.cat(list(known_classes(target.space, batch).values()), 1) for batch in rows.chunks(4096)]
    index = (torch.cat(known) >= 0).any(1).cpu().nonzero()[:, 0]
    if not 0 < len(index) < rows.count:
        return
    labelled = Rows(rows.take(index[noise.permutation(len(index))[:_MOST_ROWS]]))
    labelled.dtype, labelled.device = rows.dtype, rows.device
    rate = family.learning_rate
    model_rate = min(4 * rate, _MODEL_RATE)
    optimizer = torch.optim.Adam(family.parameters(), rate)
    optimizer.add_param_group({"params": target.parameters(), "lr": model_rate})
    chains = objective.initial_state(target, family, labelled, noise)
    for update, first in zip(range(_UPDATES), itertools.cycle(range(0, labelled.count, _BATCH))):
        places = slice(first, min(first + _BATCH, labelled.count))
        state = chains | {name: chains[name][:, places] for name in objective.row_state}
        drawn = {name: noise.normal(shape) for name, shape in parts.noise_shapes(places.stop - first).items()}
        drawn["update"] = torch.zeros((), dtype=parts.dtype, device=parts.device)  # for schedules
        with torch.enable_grad():
            loss, state, _ = parts(objective.method_for(update), state, labelled.take(places), drawn)
            loss.backward()
        if torch.nn.utils.get_total_norm(
            [item.grad for item in parts.parameters() if item.grad is not None]
        ).isfinite():
            optimizer.step()
            for name, value in state.items():
                (chains[name][:, places] if name in objective.row_state else chains[name]).copy_(
                    value.detach()
                )
        parts.zero_grad()
