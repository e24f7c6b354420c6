"""What `lint-imports` cannot see: what a plain fit loads."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import inclusive_vi

PACKAGE = Path(inclusive_vi.__file__).parent
FRESH_SCRIPT = """
import json, sys, torch, inclusive_vi as ivi, inclusive_vi.data.convert
from inclusive_vi.families.flow_layers import FlowLayers

latents = {"x": ivi.Latent(support=torch.distributions.constraints.unit_interval)}
ivi.fit(lambda z: -z["x"] ** 2, latents=latents).sample(5)
seen = {"after a fit": list(sys.modules)}
FlowLayers("affine", 2)
seen |= {"after a flow": list(sys.modules), "validating": torch.distributions.Normal(0.0, 1.0)._validate_args}
print(json.dumps(seen))
"""


@pytest.fixture(scope="module")
def fresh():
    """What FRESH_SCRIPT saw in an interpreter of its own."""
    command = [sys.executable, "-c", FRESH_SCRIPT]
    done = subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_a_plain_fit_loads_nothing_heavy(fresh):
    heavy = {
        "lightning",
        "pandas",
        "pyarrow",
        "sklearn",
        "matplotlib",
        "zuko",
        "pyro",
        "torch._dynamo",
        "sympy",
    }
    assert not heavy & set(fresh["after a fit"])


def test_zuko_loads_late_and_leaves_validation_on(fresh):
    assert "zuko" not in fresh["after a fit"]
    assert "zuko" in fresh["after a flow"] and fresh["validating"]


def test_help_loads_no_torch():
    script = (
        "import sys; from inclusive_vi.cli import main; main(['--help']); sys.exit('torch' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=PACKAGE.parent, capture_output=True, text=True)
    assert done.returncode == 0 and "--data.path" in done.stdout
