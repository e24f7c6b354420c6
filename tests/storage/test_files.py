import resource
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

from inclusive_vi import InclusiveVIError
from inclusive_vi.storage.files import FORMAT_VERSION, KEY, read_file, write_file

CONTENTS = {KEY: {"format_version": FORMAT_VERSION, "values": torch.arange(4000.0)}}


class Touches:
    """Unpickling it would make a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.fixture
def file(tmp_path):
    write_file(CONTENTS, tmp_path / "last.ckpt")
    return tmp_path / "last.ckpt"


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_called_so(file, share):
    content = file.read_bytes()
    file.write_bytes(content[: int(share * len(content))])
    with pytest.raises(InclusiveVIError, match="cut short or damaged"):
        read_file(file)


def test_one_wrong_bit_is_noticed(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)
    with pytest.raises(InclusiveVIError, match="damaged"):
        read_file(file)


@pytest.mark.parametrize(
    "write",
    [
        lambda file: file.write_text("a,b\n1,2\n"),
        lambda file: torch.save({"state_dict": {}}, file),
        lambda file: torch.save(torch.zeros(2), file),
        lambda file: torch.save({KEY: 1}, file),
        lambda file: np.savez(file.open("wb"), a=np.zeros(2)),
    ],
)
def test_a_foreign_file_is_called_so(file, write):
    write(file)
    with pytest.raises(InclusiveVIError, match="not a checkpoint or a saved posterior"):
        read_file(file)


def test_a_newer_format_asks_for_an_upgrade(file):
    write_file({KEY: {"format_version": FORMAT_VERSION + 1}}, file)
    with pytest.raises(InclusiveVIError, match=r"newer inclusive_vi.*Upgrade"):
        read_file(file)


def test_no_object_is_unpickled(file, tmp_path):
    torch.save(CONTENTS | {"extra": Touches(tmp_path / "touched")}, file)
    with pytest.raises(InclusiveVIError, match="never unpickled"):
        read_file(file)
    assert not (tmp_path / "touched").exists()


def test_a_write_that_runs_out_of_room_keeps_the_earlier_file(file):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        with pytest.raises(InclusiveVIError, match="The earlier file is unchanged"):
            write_file({KEY: torch.zeros(2**19)}, file)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert list(file.parent.iterdir()) == [file]
    assert torch.equal(read_file(file)[KEY]["values"], CONTENTS[KEY]["values"])


def test_a_view_is_stored_without_the_tensor_behind_it(file):
    write_file({KEY: {"format_version": 1, "row": torch.zeros(10**5)[:1], "figure": np.float64(2)}}, file)
    assert file.stat().st_size < 5000
    assert read_file(file)[KEY]["figure"] == 2
