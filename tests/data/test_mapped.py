import pickle
import tracemalloc

import numpy as np
import pytest
import torch

from inclusive_vi.data import Table, memory_mapped
from inclusive_vi.errors import InclusiveVIError

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(memory_mapped, "MAP_FROM_CELLS", 0)
    monkeypatch.setattr(memory_mapped, "_CHUNK_CELLS", 64)


@pytest.fixture
def values():
    generator = np.random.default_rng(0)
    columns = [generator.normal(5, 3, (101, 3)), np.zeros(101), np.sort(generator.choice([-1, 1], 101))]
    return np.column_stack(columns).astype(np.float32)


@pytest.mark.parametrize(
    "options",
    [
        {"target": -1, "test_fraction": 0.3},
        {"target": 4, "positive": -1, "train_rows": 80, "drop": [1]},
        {"target": 0, "standardise_target": True, "features": [2, 1], "test_fraction": 0.1},
        {"binarise": 4.0, "keep_constant": True, "train_rows": 7},
    ],
)
def test_mapped_rows_equal_those_in_memory(tmp_path, small_chunks, values, options):
    np.save(tmp_path / "table.npy", values)
    on_disk, in_memory = Table(tmp_path / "table.npy", **options).load(), Table(values, **options).load()
    assert isinstance(on_disk.train, memory_mapped.MappedRows)
    assert (on_disk.schema, on_disk.notes) == (in_memory.schema, in_memory.notes)
    for index in (slice(None), slice(5, 500), torch.tensor([6, 0, 6, 3])):
        torch.testing.assert_close(on_disk.train.take(index), in_memory.train.take(index))
        torch.testing.assert_close(on_disk.test.take(index), in_memory.test.take(index))


def test_test_path(tmp_path, small_chunks, values):
    np.save(tmp_path / "table.npy", values)
    np.save(tmp_path / "test.npy", values[:9])
    dataset = Table(tmp_path / "table.npy", target=-1, test_path=tmp_path / "test.npy").load()
    torch.testing.assert_close(dataset.test.take(), dataset.train.take(slice(9)))


@pytest.mark.parametrize(("row", "column", "value"), [(70, 2, np.nan), (95, 1, np.inf), (99, 4, 3)])
def test_bad_cells_are_named(tmp_path, small_chunks, values, row, column, value):
    values[row, column] = value
    np.save(tmp_path / "table.npy", values)
    with pytest.raises(InclusiveVIError, match=f"row {row}, column '{column}'"):
        Table(tmp_path / "table.npy", target=-1, train_rows=90).load()


def test_options_that_need_memory_still_work(tmp_path, small_chunks, values):
    values[3, 0] = np.nan
    np.save(tmp_path / "table.npy", values)
    assert Table(tmp_path / "table.npy", missing="drop").load().train.count == 100


def test_a_large_file_is_never_copied(tmp_path):
    path = tmp_path / "table.npy"
    np.save(path, np.random.default_rng(0).random((500_000, 10)))
    Table(np.eye(2)).load()  # so that imports are not counted
    tracemalloc.start()
    dataset = Table(path, target=-1).load()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 3
    sent = pickle.dumps(dataset.train)
    assert len(sent) < 10_000
    torch.testing.assert_close(pickle.loads(sent).take(slice(-2, None)), dataset.train.take(slice(-2, None)))
