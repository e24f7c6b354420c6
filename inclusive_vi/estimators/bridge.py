"""Bridge sampling (Meng and Wong, 1996): the evidence where importance weights alone have too heavy a tail."""

import torch
from torch import Tensor

_NO_OVERLAP = 0.5  # an error from which the formula for it no longer holds


def bridge_evidence(proposal_log_weights: Tensor, chain_log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """log Z and its error, from log p - log q at draws from q, (draws, ...), and from p, (steps, chains, ...).

    Where the two do not overlap, the error is half the gap between their means, which bound log Z from each side.
    """
    proposed, visited = proposal_log_weights.double(), chain_log_weights.double()
    log_evidence = visited.flatten(0, 1).median(0).values
    for _ in range(200):
        from_q, from_p = torch.sigmoid(proposed - log_evidence), torch.sigmoid(log_evidence - visited)
        correction = (from_q.mean(0) / from_p.mean((0, 1))).log().clamp(-20, 20)
        # Without overlap both sides respond in full, and a whole step would only swap them.
        log_evidence = log_evidence + correction / (2 - from_q.mean(0) - from_p.mean((0, 1))).clamp_min(1.0)
        if not (correction.abs() > 1e-6).any():
            break
    first, second = (terms.var(0) / len(terms) / terms.mean(0).square() for terms in (from_q, from_p.mean(0)))
    error = (first + second).sqrt().nan_to_num(torch.inf)
    gap = (visited.mean((0, 1)) - proposed.mean(0)).nan_to_num(torch.inf)
    return log_evidence, torch.where(error < _NO_OVERLAP, error, error.maximum(gap / 2))
