"""Processes of one machine, which meet without listening on the network."""

import atexit
import socket

import torch.distributed
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from inclusive_vi.lightning.cluster import LOOPBACK, SrunEnvironment


class LoopbackDDP(DDPStrategy):
    """torch's rendezvous store listens on every interface, whatever its address, unless given a socket.

    A run on several machines, or one that torchrun starts, is left as it is.
    """

    def setup_distributed(self) -> None:
        cluster = self.cluster_environment
        local = (
            isinstance(cluster, LightningEnvironment | SrunEnvironment) and cluster.main_address == LOOPBACK
        )
        if cluster is not None and local and self.num_nodes == 1 and not torch.distributed.is_initialized():
            self.set_world_ranks()
            torch.distributed.init_process_group(
                torch.distributed.get_default_backend_for_device(self.root_device),
                store=self._store(cluster.main_port),
                rank=self.global_rank,
                world_size=self.world_size,
                device_id=None if self.root_device.type == "cpu" else self.root_device,
            )
            if self.root_device.type != "cpu":  # NCCL warns of a group that is left open
                atexit.register(_leave)
        super().setup_distributed()

    def _store(self, port: int) -> torch.distributed.Store:
        first, patience = self.global_rank == 0, torch.distributed.constants.default_pg_timeout
        listener = socket.create_server((LOOPBACK, port)).detach() if first else None
        # torch is built without libuv on Windows, and a few processes do not need it.
        return torch.distributed.TCPStore(
            LOOPBACK, port, self.world_size, first, patience, master_listen_fd=listener, use_libuv=False
        )


def _leave() -> None:
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
