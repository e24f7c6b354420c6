"""What *trusted* means, and how much work may go into earning it. Structures vary it with `dataclasses.replace`."""

from dataclasses import dataclass


@dataclass
class Policy:
    """Errors and gaps are in posterior sds. Seconds are the nominal ones of `Cost`: counted, and never timed."""

    #: A trusted mean is within this many sds, and a trusted sd within this share.
    tolerance: float = 0.1
    #: The Monte Carlo error that more draws aim for, and the most that is trusted.
    aimed_error: float = 0.02
    largest_error: float = 0.03
    #: The effective draws to aim for, where a caller has asked for so many.
    aimed_draws: int = 0
    #: Of a log evidence, in nats: what more work aims for, if any is to go into it.
    aimed_evidence_error: float = float("inf")

    # Markov chains.
    largest_r_hat: float = 1.05
    most_divergences: float = 5e-4
    #: Up to this many coordinates, HMC's chains must agree in their ranks.
    most_ranked: int = 32
    #: Kurtosis. From the first an sd takes several times the draws of a normal's, and from the second too many.
    long_tails: float = 10.0
    endless_tails: float = 100.0

    # Importance weights.
    pareto_limit: float = 0.7
    #: Stricter than the limit of trust, for where a higher rung is there to take over.
    pareto_doubt: float = 0.6
    #: With a larger effective share than this, k-hat is noise in a tail that holds no mass.
    even_share: float = 0.85
    least_effective_share: float = 0.01
    fewest_effective: float = 0.0

    #: q's own means and sds pass if their gap from the corrected ones, plus `gap_errors` of its errors, is under this.
    largest_gap: float = 0.06
    gap_errors: float = 0.0
    #: Where weights can serve instead, they must also be worth this share of q's draws: moments do not show a shape.
    exact_share: float = 0.97
    #: The share of them that may lie where the density is zero.
    most_impossible: float = 0.03

    # Mass beyond the draws: a share of the variance (about half as much in the sd), and of the whole.
    most_missed_variance: float = 0.12
    most_missed_mass: float = 0.01

    # An encoder, over many units.
    most_flagged: float = 0.05
    #: What an unflagged unit may be off by, under a correction that the user chose.
    unit_tolerance: float = 0.2
    #: Of a posterior's mass, where q is too thin to propose.
    most_lost_mass: float = 0.03
    #: For each part of its report: real rows, and simulated ones before and after correction.
    review_seconds: float = 1.2

    # The work for a posterior of shared latents, in seconds unless they are counts.
    first_weighing: float = 0.5
    all_weighing: float = 30.0
    #: On a very long table, good proposals may take this long to reach `enough_draws`.
    long_weighing: float = 1800.0
    enough_draws: int = 4096
    #: Draws that only start HMC off.
    brief_draws: int = 2048
    hmc_seconds: float = 90.0
    #: With a compiled density: the least, and the most that a costly one may take to reach `enough_calls`.
    quick_hmc_seconds: float = 6.0
    long_hmc_seconds: float = 600.0
    enough_calls: int = 8000
    #: For figures that need not pass, such as the sd of an entry with heavy tails.
    spare_seconds: float = 1.5
    most_calls: int = 400_000
    fewest_calls: int = 400
    #: Times the budget, for chains that lack only a little more length.
    overdraft: float = 2.5
    stored_numbers: int = 4 * 10**6

    # The work for each unit.
    #: The proposals on each rung of importance sampling. The last is only for `few_coordinates`.
    proposals: tuple[int, ...] = (256, 768, 1536, 3072, 6144, 24_576)
    #: Up to this many, a mixture of Gaussians can follow a posterior's shape and weigh its modes.
    few_coordinates: int = 10
    unit_chains: int = 32
    unit_calls: int = 3000
    unit_draws: int = 6144

    # HMC's warm-up: the moves in one stretch of tuning, and the most leapfrog steps in a move.
    tuning_moves: int = 12
    most_steps: int = 128
    #: Whether a trajectory that fails is tried again with a smaller step from the first, or only after divergences.
    retries: bool = True


POLICY = Policy()
