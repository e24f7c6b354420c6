import gc
import os
from pathlib import Path

import pytest
import torch

from tests.startup import sitecustomize

# Test processes run side by side, and the models are too small to gain from threads.
torch.set_num_threads(1)
os.environ.setdefault("OMP_NUM_THREADS", "1")
# With a cold cache, Inductor would spend longer trying out the C++ compiler than compiling an update.
os.environ.setdefault("TORCHINDUCTOR_VEC_ISA_OK", "1")
# For the workers: glibc would hand each large tensor's memory back at once, and fault it in again for the next.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(sitecustomize.__file__).parent), os.environ.get("PYTHONPATH")])
)

#: These files start first, so that no worker is left with a long one at the end. See `pytest --durations`.
LONGEST = [
    "test_processes",
    "test_pathologies",
    "test_stock_distributions",
    "test_fitting",
    "test_notebooks",
    "test_update",
    "test_fits",
    "test_pairs",
    "test_trust",
    "test_volatility",
    "test_sequential",
    "test_per_row",
    "test_faults",
    "test_msc",
    "test_hierarchies",
    "test_resume",
    "test_docs",
    "test_two_processes",
    "test_search",
]


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would start with the files that have the most tests


def pytest_collection_modifyitems(items):
    places = {name: place for place, name in enumerate(LONGEST)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))
    gc.freeze()  # all that the test files imported


def _folder(variable, default, what):
    folder = Path(os.environ.get(variable, default)).resolve()
    if not folder.is_dir():
        pytest.skip(f"needs {what}: set {variable} to their folder (see docs/datasets.md)")
    return folder


@pytest.fixture(scope="session")
def data_folder():
    return _folder("INCLUSIVE_VI_DATA", "data", "the papers' data sets")


@pytest.fixture(scope="session")
def posteriors_folder():
    return _folder("INCLUSIVE_VI_POSTERIORS", "data/posteriors", "the reference posteriors")


@pytest.fixture(scope="session", autouse=True)
def brief_reviews():
    """An encoder's report would otherwise spend seconds on every short fit."""
    from inclusive_vi.policy import POLICY

    POLICY.review_seconds = 0.05


@pytest.fixture
def no_report(monkeypatch):
    """Drawing it takes longer than a short fit."""
    monkeypatch.setattr("inclusive_vi.Posterior.report", lambda self, path: path.write_text("report"))
    monkeypatch.setattr("inclusive_vi.lightning.tensorboard.add_review", lambda loggers, fit: None)
