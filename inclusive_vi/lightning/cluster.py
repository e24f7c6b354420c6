"""Fitting Lightning's processes to those that torchrun or SLURM started."""

import os
import socket
import subprocess
from typing import Any

from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment, SLURMEnvironment

from inclusive_vi.errors import InclusiveVIError, warn
from inclusive_vi.training.launch import Launch, current_launch

LOOPBACK = "127.0.0.1"
Devices = int | list[int] | str


def process_layout(devices: Devices | None, nodes: int | None) -> tuple[Devices, int]:
    """The Trainer's `devices` and `num_nodes`: the launcher's, if there is one. Others are refused."""
    launch = current_launch()
    if launch is None:
        if (nodes or 1) > 1 and "SLURM_JOB_ID" in os.environ and "MASTER_ADDR" not in os.environ:
            raise InclusiveVIError(
                f"trainer.num_nodes is {nodes}, but SLURM started one process. Start it with srun, and one "
                "task for each device."
            )
        return devices or 1, nodes or 1
    started = f"{launch.launcher} started {launch.size} processes on {launch.nodes} node(s)"
    each, left_over = divmod(launch.size, launch.nodes)
    # SLURM writes equal counts as 4(x2), and others as 5,3.
    if left_over or (launch.launcher == "srun" and "," in os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")):
        raise InclusiveVIError(f"{started}, but every node needs as many. Use --ntasks-per-node.")
    devices = each if devices in (None, "auto", -1) else devices
    counts = {"devices": len(devices) if isinstance(devices, list) else devices, "num_nodes": nodes}
    for (name, count), needed in zip(counts.items(), (each, launch.nodes), strict=True):
        if count not in (None, needed):
            raise InclusiveVIError(
                f"{started}, but trainer.{name} asks for {count}. Set it to {needed} or null, or change what "
                f"{launch.launcher} starts."
            )
    return devices or each, launch.nodes


def cluster_plugins() -> list[Any]:
    """What takes the place of Lightning's own SLURM plugin, if that would be chosen.

    It refuses --ntasks, takes a batch script for a task, and writes a checkpoint in the middle of an update.
    """
    launch = current_launch()
    if launch is not None:
        return [SrunEnvironment(launch)] if launch.launcher == "srun" else []
    return [LightningEnvironment()] if "SLURM_NTASKS" in os.environ else []


def keep_to_loopback() -> None:
    """One machine's processes need no network."""
    if "lo" in dict(socket.if_nameindex()).values():
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")


class SrunEnvironment(ClusterEnvironment):
    """The tasks of one srun, which meet at the first one's node."""

    def __init__(self, launch: Launch) -> None:
        self.launch, self._each = launch, launch.size // launch.nodes

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", LOOPBACK)
        first = LOOPBACK if self.launch.nodes == 1 else SLURMEnvironment.resolve_root_node_address(nodes)
        return os.environ.get("MASTER_ADDR", first)

    @property
    def main_port(self) -> int:
        """Jobs, and steps of one job, may share a node."""
        job, step = (int(os.environ.get(name, 0)) for name in ("SLURM_JOB_ID", "SLURM_STEP_ID"))
        return int(os.environ.get("MASTER_PORT", 15_000 + (job + 1009 * step) % 10_000))

    @staticmethod
    def detect() -> bool:
        return (launch := current_launch()) is not None and launch.launcher == "srun"

    def world_size(self) -> int:
        return self.launch.size

    def global_rank(self) -> int:
        return self.launch.rank

    def local_rank(self) -> int:
        return int(os.environ.get("SLURM_LOCALID", self.launch.rank % self._each))

    def node_rank(self) -> int:
        return int(os.environ.get("SLURM_NODEID", self.launch.rank // self._each))

    def set_world_size(self, size: int) -> None:
        """SLURM has decided."""

    def set_global_rank(self, rank: int) -> None:
        """SLURM has decided."""


def requeue() -> None:
    """Put this SLURM job back in the queue."""
    array, task = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    job = f"{array}_{task}" if array and task else os.environ["SLURM_JOB_ID"]
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        warn(f"Could not requeue job {job}: {error}")
