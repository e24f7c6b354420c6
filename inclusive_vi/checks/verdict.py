"""The verdict on a fit."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Diagnostics:
    """Whether the answer can be trusted, and the figures behind that.

    Attributes:
        trusted: False whenever a mean may be off by a tenth of an sd, or an sd by a tenth.
        pareto_k: The tail of q's importance weights. Under 0.5 is good; over 0.7, q alone is a poor guide.
        acceptance: The share of q's proposals that independent Metropolis accepts.
        messages: What went wrong and what to try, then what else is worth knowing.
        correction: What made the draws: "imh", "mixture", "hmc" or "none", or a method of the model's kind.
        ess: The smallest effective sample size of any latent's mean.
        r_hat: The worst disagreement between chains; 1 is none.
        divergences: The share of HMC trajectories that diverged.
        modes: How many separate modes the warm start's several starts reached.
        prior_conflict: Which priors fight the data, in words, or None if none was found to. It is about the
            model and not the calculation, so it plays no part in `trusted`.
        trusted_with: For per-row latents, where `trusted` is about the encoder alone: the cheapest `correct` of
            `predict` whose answers can be trusted. It is "none", "importance" or "hmc", or None if none was found.
    """

    trusted: bool
    pareto_k: float
    acceptance: float
    messages: list[str] = field(default_factory=list)
    correction: str = "none"
    ess: float | None = None
    r_hat: float | None = None
    divergences: float | None = None
    modes: int | None = None
    prior_conflict: str | None = None
    trusted_with: str | None = None

    @property
    def verdict(self) -> str:
        if self.trusted:
            return "Trusted: every check passed."
        if self.trusted_with:
            return f"NOT TRUSTED without correction. Trusted with correct='{self.trusted_with}'."
        return "NOT TRUSTED: the means and intervals may be wrong."

    def __str__(self) -> str:
        lines = [self.verdict, self.prior_conflict, *(f"- {message}" for message in self.messages)]
        return "\n".join(filter(None, lines))
