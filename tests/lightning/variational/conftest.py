import pytest


@pytest.fixture(autouse=True)
def default_seed(monkeypatch):
    """A run of the command line in this process leaves its seed behind, which the module would take."""
    monkeypatch.delenv("PL_GLOBAL_SEED", raising=False)
