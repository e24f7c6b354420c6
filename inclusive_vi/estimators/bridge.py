"""Bridge sampling (Meng and Wong, 1996): the evidence where importance weights alone have too heavy a tail."""

import math

import torch
from torch import Tensor


def bridge_evidence(proposal_log_weights: Tensor, chain_log_weights: Tensor) -> tuple[float, float]:
    """log Z and its standard error, from log p - log q at draws from q, (draws,), and from p, (steps, chains)."""
    proposed, visited = proposal_log_weights.double(), chain_log_weights.double()
    log_evidence = visited.median()
    for _ in range(200):
        from_q, from_p = torch.sigmoid(proposed - log_evidence), torch.sigmoid(log_evidence - visited)
        correction = (from_q.mean() / from_p.mean()).log().clamp(-20, 20)
        log_evidence = log_evidence + correction
        if not correction.abs() > 1e-8:
            break
    by_chain = from_p.mean(0)
    variance = sum(terms.var() / len(terms) / terms.mean().square() for terms in (from_q, by_chain))
    return float(log_evidence), math.sqrt(variance)
