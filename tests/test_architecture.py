"""Imports point down the list of layers, and the lower layers are plain PyTorch."""

import ast
import subprocess
import sys
from pathlib import Path

import inclusive_vi

PACKAGE = Path(inclusive_vi.__file__).parent
LAYERS = [
    *("__init__", "__main__", "cli", "adaptive", "api", "training", "posterior", "data"),
    *("objectives", "kernels", "estimators", "families", "models"),
    *("component", "randomness", "errors"),
]
NOT_FOR_MATHEMATICS = {"lightning", "torchmetrics", "pandas", "matplotlib", "os", "pathlib"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        level = LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        mathematical = LAYERS.index("objectives") <= level <= LAYERS.index("models")
        for name in imports(path):
            package, layer, *_ = [*name.split("."), ""]
            upward = package == "inclusive_vi" and layer in LAYERS[:level]
            if upward or (mathematical and package in NOT_FOR_MATHEMATICS):
                wrong.append(f"{path.relative_to(PACKAGE)} imports {name}")
    assert not wrong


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
