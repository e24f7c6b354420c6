"""What `lint-imports` cannot see: the size of folders, and what a plain fit loads."""

import subprocess
import sys
from collections import Counter
from pathlib import Path

import inclusive_vi

PACKAGE = Path(inclusive_vi.__file__).parent


def test_no_folder_holds_more_than_twenty_files():
    assert not {
        folder for folder, n in Counter(path.parent for path in PACKAGE.rglob("*.py")).items() if n > 20
    }


def test_a_plain_fit_loads_nothing_heavy():
    script = (
        "import sys, inclusive_vi as ivi; from torch.distributions.constraints import unit_interval;"
        "ivi.fit(lambda z: -z['x'] ** 2, latents={'x': ivi.Latent(support=unit_interval)}).sample(5);"
        "heavy = {'lightning', 'pandas', 'sklearn', 'matplotlib', 'zuko', 'pyro', 'torch._dynamo', 'sympy'};"
        "print(*heavy & set(sys.modules))"
    )
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=PACKAGE.parent, capture_output=True, text=True, check=True
    )
    assert result.stdout.strip() == ""
