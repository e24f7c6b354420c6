"""Now in compiling/tracing.py."""

from typing import Any

from inclusive_vi.compiling.tracing import Trace


def trace(function: Any, inputs: Any) -> Any:
    return Trace(function, inputs).module
