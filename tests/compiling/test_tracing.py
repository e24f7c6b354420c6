import math

import pytest
import torch

from inclusive_vi.compiling.rewrites import for_inductor, log1p
from inclusive_vi.compiling.tracing import Trace
from inclusive_vi.randomness import Noise


def test_log1p_is_exact():
    values = torch.tensor([-2, -1, -0.5, -1e-20, 0, 1e-12, 3, 1e300, math.inf, math.nan], dtype=torch.float64)
    assert torch.allclose(log1p(values), values.log1p(), rtol=1e-15, atol=0, equal_nan=True)


@pytest.mark.parametrize("on_the_left", [True, False])
def test_rewritten_graph_computes_the_same(on_the_left):
    def function(draws, shared):
        product = (
            torch.bmm(shared.expand(5, 3, 3), draws) if on_the_left else draws.mT @ shared.expand(5, 3, 3)
        )
        return [torch.nn.functional.softplus(product), torch.bmm(draws.mT, draws)]

    noise = Noise(0)
    graph = Trace(function, [noise.normal((5, 3, 2)), noise.normal((3, 3))], for_inductor).module
    other = noise.normal((5, 3, 2)), noise.normal((3, 3))
    assert all(map(torch.allclose, graph(*other), function(*other)))
    assert graph.code.count("aten.bmm") == 1
