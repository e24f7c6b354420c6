"""Parts that a config or a stored file can name, and that remember how they were built."""

import importlib
import inspect
from pathlib import PurePath
from typing import Any, Self, TypeVar

import numpy as np
import torch

from inclusive_vi.errors import InclusiveVIError, suggest

_SUBPACKAGES = ("models", "families", "kernels", "objectives", "data")
_Kind = TypeVar("_Kind", bound="Component")


class Component:
    """Records its constructor's arguments, so that it can be stored without pickling."""

    _given: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        component = super().__new__(cls)
        object.__setattr__(component, "_given", (args, kwargs))
        return component


class ForeignCodeError(InclusiveVIError):
    """A stored description names code outside this package, which is never imported on a file's word."""


def public_classes(subpackage: str) -> dict[str, type]:
    module = importlib.import_module(f"inclusive_vi.{subpackage}")
    exported = {name: getattr(module, name) for name in getattr(module, "__all__", ())}
    return {name: value for name, value in exported.items() if isinstance(value, type)}


def public_subpackage(cls: type) -> str:
    """Where one of our classes is exported, which is what configs and stored files call it by."""
    room = cls.__module__.split(".")[1]
    return "models" if room == "modelling" else room


def class_path(cls: type) -> str:
    if cls.__module__.startswith("inclusive_vi."):
        return f"inclusive_vi.{public_subpackage(cls)}.{cls.__name__}"
    return f"{cls.__module__}.{cls.__qualname__}"


def describe(value: Any) -> Any:
    """Plain data and tensors that `rebuild` turns back into the value. Other objects are only named."""
    if isinstance(value, Component):
        args, kwargs = value._given
        signature = inspect.signature(type(value).__init__)
        bound = signature.bind(value, *args, **kwargs)
        bound.apply_defaults()  # so that a later change of default leaves stored files as they were
        named: dict[str, Any] = {}
        for name, argument in list(bound.arguments.items())[1:]:
            if signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD:
                named.update(argument)
            elif signature.parameters[name].kind is not inspect.Parameter.VAR_POSITIONAL:
                named[name] = argument
        return {"class_path": class_path(type(value)), "init_args": describe(named)}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, torch.Tensor) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf"):
        return torch.as_tensor(value).detach().cpu().clone()
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    return {"class_path": getattr(value, "__qualname__", type(value).__qualname__), "init_args": None}


def rebuild(description: Any) -> Any:
    """The inverse of `describe`, for this package's own components only."""
    if isinstance(description, list):
        return [rebuild(item) for item in description]
    if not isinstance(description, dict):
        return description
    if set(description) != {"class_path", "init_args"}:
        return {key: rebuild(item) for key, item in description.items()}
    module, _, name = description["class_path"].rpartition(".")
    known = {f"inclusive_vi.{subpackage}": subpackage for subpackage in _SUBPACKAGES}
    cls = public_classes(known[module]).get(name) if module in known else None
    if cls is None or not issubclass(cls, Component) or description["init_args"] is None:
        raise ForeignCodeError(f"'{description['class_path']}' is not part of inclusive_vi.")
    return cls(**rebuild(description["init_args"]))


def resolve(choice: "_Kind | type[_Kind] | str", kind: type[_Kind]) -> _Kind:
    """An instance of `kind` from an instance, a class, or the short name of one of ours."""
    found: Any = choice
    if isinstance(found, str):
        ours = public_classes(public_subpackage(kind))
        choices = {name: cls for name, cls in ours.items() if issubclass(cls, kind) and cls is not kind}
        name = found.rpartition(".")[2] if found.startswith("inclusive_vi.") else found
        if name not in choices:
            raise InclusiveVIError(f"Unknown {kind.__name__.lower()} '{found}'. {suggest(name, choices)}")
        found = choices[name]
    if isinstance(found, type) and issubclass(found, kind):
        found = found()
    if not isinstance(found, kind):
        raise InclusiveVIError(
            f"Expected an instance of {kind.__name__}, or the name of one, but got {type(found).__name__}."
        )
    return found
