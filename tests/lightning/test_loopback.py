from pathlib import Path

import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.plugins.environments import LightningEnvironment

from inclusive_vi.lightning.loopback import LoopbackDDP

_LISTENING, _LOOPBACK = "0A", "0100007F"


@pytest.mark.skipif(not Path("/proc/net/tcp").exists(), reason="needs Linux's table of sockets")
def test_the_rendezvous_listens_on_loopback_only(monkeypatch):
    for name in ("MASTER_ADDR", "MASTER_PORT"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    cluster = LightningEnvironment()
    LoopbackDDP(CPUAccelerator(), [torch.device("cpu")], cluster).setup_distributed()
    try:
        rows = [
            line.split() for file in Path("/proc/net").glob("tcp*") for line in file.read_text().splitlines()
        ]
    finally:
        torch.distributed.destroy_process_group()
    port = f":{cluster.main_port:04X}"
    assert [row[1] for row in rows if row[1].endswith(port) and row[3] == _LISTENING] == [_LOOPBACK + port]
