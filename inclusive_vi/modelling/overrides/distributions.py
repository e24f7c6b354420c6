"""Switches on `torch.distributions` that hold for one thread.

torch's own switch is global. So stand-ins that ask which thread is calling are put in place while any thread
needs them, and the last to leave puts torch's own back.
"""

import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from inclusive_vi.modelling.overrides.host_tensors import following_devices

LogProb = Callable[[Any, Tensor], Tensor]
#: Called in place of `log_prob`, with the distribution, the value and the method that it replaces.
Interceptor = Callable[[Distribution, Tensor, LogProb], Tensor]


class _ThisThread(threading.local):
    validate: bool | None = None
    interceptor: Interceptor | None = None


_this_thread, _lock = _ThisThread(), threading.Lock()
_users: Counter[tuple[type, str]] = Counter()
_originals: dict[tuple[type, str], Any] = {}
_SWITCH = (Distribution, "_validate_args")


@contextmanager
def _replaced(places: list[tuple[type, str]], stand_in: Callable[[str, Any], Any]) -> Iterator[None]:
    with _lock:
        for place in places:
            _users[place] += 1
            if _users[place] == 1:
                _originals[place] = vars(place[0])[place[1]]
                setattr(*place, stand_in(place[1], _originals[place]))
    try:
        yield
    finally:
        with _lock:
            for place in places:
                _users[place] -= 1
                if not _users[place]:
                    setattr(*place, _originals[place])


class _Switch:
    """`Distribution._validate_args`. Off in this thread means off even for a distribution made earlier."""

    def __get__(self, instance: Distribution | None, owner: type) -> bool:
        validate = _this_thread.validate
        if validate is False:
            return False
        default = validate or _originals[_SWITCH]
        return default if instance is None else vars(instance).get("_validate_args", default)

    def __set__(self, instance: Distribution, value: bool) -> None:
        vars(instance)["_validate_args"] = value


def _set_default(value: bool) -> None:
    if _this_thread.validate is not None:
        _this_thread.validate = value
        return
    with _lock:
        _originals[_SWITCH] = value
        if not _users[_SWITCH]:
            Distribution._validate_args = value


_STAND_INS = {"_validate_args": _Switch(), "set_default_validate_args": staticmethod(_set_default)}


@contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Set argument validation in `torch.distributions` for this thread's calls.

    A model's code always runs under this, so its host tensors are made to follow a device here too.
    """
    before, _this_thread.validate = _this_thread.validate, enabled
    try:
        places: list[tuple[type, str]] = [(Distribution, name) for name in _STAND_INS]
        with _replaced(places, lambda name, _: _STAND_INS[name]), following_devices():
            yield
    finally:
        _this_thread.validate = before


def all_distributions(root: type = Distribution) -> set[type]:
    """Every class of distribution defined so far, the user's own included."""
    return {root}.union(*map(all_distributions, root.__subclasses__()))


@contextmanager
def intercepting(interceptor: Interceptor, classes: Iterable[type] | None = None) -> Iterator[None]:
    """Send this thread's calls of these classes' `log_prob`, by default every class's, to `interceptor`."""
    owners = {
        next(base for base in cls.__mro__ if "log_prob" in vars(base))
        for cls in (all_distributions() if classes is None else classes)
    }
    before, _this_thread.interceptor = _this_thread.interceptor, interceptor
    try:
        with _replaced([(owner, "log_prob") for owner in owners], _intercepted):
            yield
    finally:
        _this_thread.interceptor = before


def _intercepted(_: str, original: Any) -> Callable[..., Tensor]:
    def log_prob(self: Distribution, *args: Any, **kwargs: Any) -> Tensor:
        interceptor, given = _this_thread.interceptor, (*args, *kwargs.values())
        through_super = type(self).log_prob is not log_prob
        if interceptor is None or through_super or len(given) != 1 or not isinstance(given[0], Tensor):
            return original(self, *args, **kwargs)
        return interceptor(self, given[0], original)

    return log_prob
