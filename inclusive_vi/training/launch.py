"""What torchrun or SLURM says of this process, before the processes have met."""

import os
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Launch:
    """This process is number `rank` of the `size` that a launcher started on so many `nodes`."""

    launcher: Literal["torchrun", "srun"]
    rank: int
    size: int
    nodes: int


def current_launch() -> Launch | None:
    """None for a process that was started alone, and may start others itself."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        size = _number("WORLD_SIZE")
        return Launch("torchrun", _number("RANK"), size, size // _number("LOCAL_WORLD_SIZE"))
    # A batch script and an interactive shell see the job's count of tasks too, but are one process.
    script = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    shell = os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    size = _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")
    if script or shell or size < 2 or "SLURM_PROCID" not in os.environ:
        return None
    return Launch("srun", _number("SLURM_PROCID"), size, _number("SLURM_STEP_NUM_NODES", "SLURM_NNODES") or 1)


def is_first_process() -> bool:
    if launch := current_launch():
        return launch.rank == 0
    return not (_number("LOCAL_RANK") or _number("NODE_RANK", "GROUP_RANK"))  # as Lightning counts


def slurm_job() -> tuple[str, int] | None:
    """The job's id, and how often it has been requeued."""
    job = os.environ.get("SLURM_JOB_ID")
    return None if job is None else (job, _number("SLURM_RESTART_COUNT"))


def _number(*names: str) -> int:
    """From the first of these variables that is set, or else zero."""
    return next((int(os.environ[name]) for name in names if os.environ.get(name)), 0)
