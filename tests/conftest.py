import os
from pathlib import Path

import pytest
import torch

# Test processes run side by side, and the models are too small to gain from threads.
torch.set_num_threads(1)
os.environ.setdefault("OMP_NUM_THREADS", "1")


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
