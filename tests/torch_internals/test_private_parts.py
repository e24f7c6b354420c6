"""Each private part of torch that the package uses, by name, so that a new version shows which one it changed."""

import ast
import warnings
from pathlib import Path

import pytest
import torch
from torch.distributions import Distribution, Normal

import inclusive_vi
from inclusive_vi.torch_internals import batches, dispatch, distributions, inductor, trees
from inclusive_vi.torch_internals.thread_state import ThreadState

PACKAGE, aten = Path(inclusive_vi.__file__).parent, torch.ops.aten
X = torch.arange(6.0).view(2, 3)
#: Private attributes of tensors, operations and distributions, which no import gives away.
ATTRIBUTES = {"_base", "_cdata", "_is_view", "_schema", "_validate_args", "_version"}


def private_uses(source):
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = [f"{getattr(node, 'module', '')}.{item.name}".lstrip(".") for item in node.names]
        elif isinstance(node, ast.Attribute) and node.attr.startswith("_"):
            names = [f"torch.{node.attr}" if node.attr in ATTRIBUTES else ast.unparse(node)]
        for name in names:
            root, *parts = name.partition("(")[0].split(".")
            if root == "torch" and any(part.startswith("_") and not part.endswith("__") for part in parts):
                yield name


def test_no_other_folder_uses_a_private_part_of_torch():
    examples = [
        "import torch._C",
        "from torch.utils._pytree import f",
        "from torch import _C",
        "torch._C",
        "x._base",
    ]
    assert all(list(private_uses(example)) for example in examples)
    found = {
        f"{path.relative_to(PACKAGE)}: {name}"
        for path in PACKAGE.rglob("*.py")
        if path.parent.name != "torch_internals"
        for name in private_uses(path.read_text(encoding="utf-8"))
    }
    assert not found


def test_pytree():
    tree = {"a": (X, None), "b": [1]}
    leaves, spec = trees.tree_flatten(tree)
    assert leaves == trees.tree_leaves(tree) == spec.flatten_up_to(tree) == [X, None, 1]
    assert spec.unflatten([2, None, 1]) == trees.tree_map_only(torch.Tensor, len, tree)


def test_functorch_interpreter_stack():
    seen = []
    torch.vmap(torch.func.grad(lambda x: seen.append((batches.transforms(), batches.current_level())) or x))(
        X[0]
    )
    assert seen == [({"Vmap", "Grad"}, 2)] and not batches.transforms() and batches.current_level() is None


def test_functorch_batched_tensors():
    seen = []

    def look(x):
        assert batches.is_batched(x) and not batches.is_batched(X) and batches.is_batched(batches.batched(X))
        seen.extend([x, batches.for_all_draws(x)])
        return batches.batched(X)

    assert torch.equal(torch.vmap(look, 1)(X), X.expand(3, 2, 3))
    assert torch.equal(batches.first_draw(seen[0]), X[:, 0]) and torch.equal(seen[1], X)


def test_functorch_vmap_fallback_warning():
    with warnings.catch_warnings(action="error"), distributions.validating(False):
        torch.vmap(torch.histc)(X)
    with pytest.warns(UserWarning, match="performance drop"):
        torch.vmap(torch.histc)(X)


def test_python_dispatch_stack_and_flags():
    class Noting(dispatch.DispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.append(dispatch.name_of(func))
            return func(*args)

    seen, flags = [], inductor.dispatch_flags()
    with Noting():
        X.exp()
        assert dispatch.is_traced() and inductor.dispatch_flags() == flags
    assert seen == ["exp"] and not dispatch.is_traced() and flags["_is_in_torch_dispatch_mode"] is False


def test_mode_and_transform_stacks_can_be_unwound():
    before = ThreadState.now()
    torch.overrides.BaseTorchFunctionMode().__enter__()
    torch._C._functorch._vmap_increment_nesting(2, "error")
    dispatch.DispatchMode().__enter__()
    assert all(now != then for now, then in zip(ThreadState.now()[:3], before, strict=False))
    before.restore()
    assert ThreadState.now() == before


def test_operation_schemas():
    assert dispatch.in_order(aten.add.Tensor, [X, 2], {}) == [X, 2, 1]
    assert dispatch.in_order(aten.softplus.default, [X], {"threshold": 5}) == [X, 1, 5]
    assert dispatch.is_mutable(aten.add_.Tensor) and not dispatch.is_mutable(aten.add.Tensor)


def test_dispatch_keys_and_decompositions():
    assert dispatch.is_composite(aten.matmul.default) and not dispatch.is_composite(aten.mm.default)
    torch.testing.assert_close(dispatch.decomposition(aten.silu.default)(X), X * X.sigmoid())


def test_tensor_base():
    whole = torch.ones(3)
    assert dispatch.base_of(whole[1:]) is whole and dispatch.base_of(whole) is None


@pytest.mark.parametrize("present", [True, False])
def test_engine_run_backward_and_its_public_fall_back(present, monkeypatch):
    assert hasattr(torch.autograd.graph, "_engine_run_backward")
    if not present:
        monkeypatch.delattr(torch.autograd.graph, "_engine_run_backward")
    x, unused = X.clone().requires_grad_(), X.clone().requires_grad_()
    gradient, nothing = dispatch.pull_back([x * x], [X], [x, unused])
    assert torch.equal(gradient, 2 * X * X) and gradient.requires_grad and nothing is None


def test_distribution_validate_args():
    with distributions.validating(False):
        assert not distributions.validates(Normal(0.0, -1.0))
    assert distributions.validates() and vars(Distribution)["_validate_args"] is True


def test_inductor_compile_and_its_options():
    """tests/training/test_update.py compiles a whole update. Where that fails, the update runs eagerly."""
    from torch import _inductor

    assert callable(_inductor.compile) and {"cpp_wrapper", "size_asserts", "cpp.cxx"} <= set(
        _inductor.list_options()
    )
