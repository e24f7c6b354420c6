"""Switches on `torch.distributions` that hold for one thread.

torch's own switch is global. So stand-ins that ask which thread is calling are put in place while any thread
needs them, and the last to leave puts torch's own back.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

from torch import Tensor
from torch._C._functorch import _set_vmap_fallback_warning_enabled  # type: ignore[attr-defined]
from torch.distributions import Distribution

LogProb = Callable[[Any, Tensor], Tensor]
#: Called in place of `log_prob`, with the distribution, the value and the method that it replaces.
Interceptor = Callable[[Distribution, Tensor, LogProb], Tensor]
Place = tuple[type, str]

_SWITCH, _SETTER = (Distribution, "_validate_args"), (Distribution, "set_default_validate_args")


class Settings(NamedTuple):
    """What a thread has asked for, and the attributes that need stand-ins for that."""

    validate: bool | None = None
    interceptor: Interceptor | None = None
    places: frozenset[Place] = frozenset()
    depth: int = 0


_lock, _UNSET = threading.RLock(), Settings()
_by_thread: dict[int, Settings] = {}
_originals: dict[Place, Any] = {}
_replaced: set[Place] = set()


def settings() -> Settings:
    return _by_thread.get(threading.get_ident(), _UNSET)


def apply(new: Settings) -> None:
    """Make them this thread's. If Ctrl-C cuts a call short at any point, the next call mends that."""
    with _lock:
        _by_thread[threading.get_ident()] = new
        if new is _UNSET:
            del _by_thread[threading.get_ident()]
        wanted = {place for each in _by_thread.values() for place in each.places}
        for place in wanted | _replaced:
            present = vars(place[0])[place[1]]
            if place not in _replaced:
                _originals[place] = present
                _replaced.add(place)
            if place not in wanted:
                setattr(*place, _originals[place])
                _replaced.remove(place)
            elif present is _originals[place]:
                setattr(*place, _STAND_INS.get(place) or _intercepted(present))
        _set_vmap_fallback_warning_enabled(not wanted)  # its advice is meant for torch's developers


@contextmanager
def _changed(places: Iterable[Place], **changes: Any) -> Iterator[None]:
    before = settings()
    try:
        apply(before._replace(places=before.places.union(places), depth=before.depth + 1, **changes))
        yield
    finally:
        if settings().depth > before.depth:  # after Ctrl-C, this may run when the outer contexts have closed
            apply(before)


class _Switch:
    """`Distribution._validate_args`. Off in this thread means off even for a distribution made earlier."""

    def __get__(self, instance: Distribution | None, owner: type) -> bool:
        validate = settings().validate
        if validate is False:
            return False
        default = validate or _originals[_SWITCH]
        return default if instance is None else vars(instance).get("_validate_args", default)

    def __set__(self, instance: Distribution, value: bool) -> None:
        vars(instance)["_validate_args"] = value


def _set_default(value: bool) -> None:
    with _lock:
        if settings().validate is not None:
            apply(settings()._replace(validate=value))
        elif _SWITCH in _replaced:
            _originals[_SWITCH] = value
        else:
            Distribution._validate_args = value


_STAND_INS: dict[Place, Any] = {_SWITCH: _Switch(), _SETTER: staticmethod(_set_default)}


def validating(enabled: bool) -> AbstractContextManager[None]:
    """Set argument validation for this thread's calls."""
    return _changed(_STAND_INS, validate=enabled)


def validates(distribution: Distribution | None = None) -> bool:
    """Whether it checks its arguments and values. By default, whether a new one would."""
    return (Distribution if distribution is None else distribution)._validate_args


def all_distributions(root: type = Distribution) -> set[type]:
    """Every class of distribution defined so far, the user's own included."""
    return {root}.union(*map(all_distributions, root.__subclasses__()))


def intercepting(
    interceptor: Interceptor, classes: Iterable[type] | None = None
) -> AbstractContextManager[None]:
    """Send this thread's calls of these classes' `log_prob`, by default every class's, to `interceptor`."""
    owners = {
        next(base for base in cls.__mro__ if "log_prob" in vars(base))
        for cls in (all_distributions() if classes is None else classes)
    }
    return _changed([(owner, "log_prob") for owner in owners], interceptor=interceptor)


def _intercepted(original: Any) -> Callable[..., Tensor]:
    def log_prob(self: Distribution, *args: Any, **kwargs: Any) -> Tensor:
        interceptor, given = settings().interceptor, (*args, *kwargs.values())
        through_super = type(self).log_prob is not log_prob
        if interceptor is None or through_super or len(given) != 1 or not isinstance(given[0], Tensor):
            return original(self, *args, **kwargs)
        return interceptor(self, given[0], original)

    return log_prob
