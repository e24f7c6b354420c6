"""Now in compiling/tracing.py."""

from inclusive_vi.compiling.tracing import Untraceable

__all__ = ["Untraceable"]
