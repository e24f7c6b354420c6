"""Config files and flags as one tree of settings, with a suggestion for whatever is misspelt."""

import dataclasses
import importlib
import inspect
import os
import re
import sys
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import torch
import yaml
from lightning.pytorch import LightningDataModule
from torch.optim.lr_scheduler import LRScheduler

from inclusive_vi.component import describe, public_classes, public_subpackage
from inclusive_vi.data.preprocessing.layout import Layout
from inclusive_vi.errors import InclusiveVIError, suggest
from inclusive_vi.families.family import Family
from inclusive_vi.kernels.kernel import Kernel
from inclusive_vi.lightning.config_files import bundled_folder, find_config, load_yaml, read_config
from inclusive_vi.modelling.model import LogDensity, Model
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.training.request import Request

SECTIONS = ("model", "data", "trainer")
#: The `FitOptions` that a config has elsewhere than under "model".
OUTSIDE_MODEL = {"seed", "max_steps", "max_epochs"}
#: The settings that name a class, and what it must be.
PARTS: dict[str, type] = {
    "model.model": Model,
    "model.family": Family,
    "model.objective": Objective,
    "model.optimizer": torch.optim.Optimizer,
    "data.layout": Layout,
}
_STOCK_PARTS: dict[str, type] = {"optimizer": torch.optim.Optimizer, "lr_scheduler": LRScheduler}
#: Where the short names of classes that are not ours are looked up.
_LIBRARIES = {
    torch.optim.Optimizer: torch.optim,
    LRScheduler: torch.optim.lr_scheduler,
    torch.nn.Module: torch.nn,
    LightningDataModule: None,
}


class Settings:
    """Later values override earlier ones. A part that changes its class starts from that class's defaults.

    Args:
        keys: The dotted names that may be set. By default any.
        advice: What to say of names that users may expect, but that do not exist.
    """

    def __init__(self, keys: Iterable[str] | None = None, advice: Mapping[str, str] | None = None) -> None:
        self.keys, self.advice = None if keys is None else list(keys), advice or {}
        self.values: dict[str, Any] = {}
        for folder in (os.getcwd(), str(bundled_folder())):  # the bundled configs name networks beside them
            if folder not in sys.path:
                sys.path.append(folder)  # last, so that a user's file cannot hide a library

    def read(self, name: str | os.PathLike[str]) -> Self:
        for key, value in read_config(find_config(name)).items():
            self.set(str(key), value)
        return self

    def set(self, key: str, value: Any) -> None:
        first, *rest = key.split(".")
        if first == "data" and self._is_datamodule(rest, value):
            self.values = {name: item for name, item in self.values.items() if not name.startswith("data.")}
            self.values["data"] = _merged(
                first, self.values.get(first), _nested(rest, value), LightningDataModule
            )
            return
        if first in _STOCK_PARTS:
            self._check(first)
            self.values[first] = _merged(
                first, self.values.get(first), _nested(rest, value), _STOCK_PARTS[first]
            )
            return
        if key in SECTIONS:
            if not isinstance(value := _parsed(value), dict | None):
                example = "model.model" if key == "model" else f"{key}.NAME"
                raise InclusiveVIError(f"'{key}' is a section, not one value. Set {example} instead.")
            for name, item in (value or {}).items():
                self.set(f"{key}.{name}", item)
            return
        steps = key.split(".")
        name, rest = (".".join(steps[:2]), steps[2:]) if steps[0] in SECTIONS else (key, [])
        self._check(name.removesuffix("+"))
        if name in PARTS:
            self.values[name] = _merged(name, self.values.get(name), _nested(rest, value), PARTS[name])
        elif name.endswith("+"):
            self.values[name[:-1]] = _listed(self.values.get(name[:-1])) + _listed(_parsed(value))
        elif rest:
            self.values[name] = _extended(name, self.values.get(name), rest, value)
        else:
            self.values[name] = value

    def _is_datamodule(self, steps: list[str], value: Any) -> bool:
        """Whether this setting of `data` names a LightningDataModule, or an argument of one."""
        if self.keys is not None and "optimizer" not in self.keys:
            return False
        if self.values.get("data") or steps[:1] == ["class_path"]:
            return True
        if steps or isinstance(value := _parsed(value), dict):
            return not steps and "class_path" in value
        return isinstance(value, str) and re.fullmatch(r"(\w+\.)+[A-Z]\w*[a-z]\w*", value) is not None

    def _check(self, key: str) -> None:
        if self.keys is None or key in self.keys:
            return
        if key in self.advice:
            raise InclusiveVIError(f"'{key}' is not a setting here. {self.advice[key]}")
        section, _, name = key.rpartition(".")
        if elsewhere := [known for known in self.keys if known.rpartition(".")[2] == name]:
            raise InclusiveVIError(f"Unknown setting '{key}'. Did you mean '{elsewhere[0]}'?")
        near = {known.rpartition(".")[2]: known for known in self.keys if known.rpartition(".")[0] == section}
        advice = (
            suggest(name, [*near, *SECTIONS] if not section else near) if near else suggest(key, self.keys)
        )
        advice = re.sub(r"'(\w+)'", lambda found: f"'{near.get(found[1], found[1])}'", advice)
        raise InclusiveVIError(f"Unknown setting '{key}'. {advice}")

    def tree(self) -> dict[str, Any]:
        tree: dict[str, Any] = {}
        for key, value in self.values.items():
            section, _, name = key.rpartition(".")
            (tree.setdefault(section, {}) if section else tree)[name] = value
        return tree

    def own_parts(self) -> dict[str, Any]:
        """The model, family, objective and layout that involve a user's own classes, built."""
        from jsonargparse import ArgumentParser

        parser, own = ArgumentParser(exit_on_error=False), {}
        for key, kind in PARTS.items():
            if kind is not torch.optim.Optimizer and _is_foreign(self.values.get(key)):
                name = key.rpartition(".")[2]
                parser.add_argument(f"--{name}", type=kind)
                own[name] = self.values[key]
        built = parser.instantiate(parser.parse_object(own))
        return {name: built[name] for name in own}


def _is_foreign(part: Any) -> bool:
    if not (isinstance(part, dict) and "class_path" in part):
        return False
    return not part["class_path"].startswith("inclusive_vi.") or any(
        map(_is_foreign, part["init_args"].values())
    )


def _parsed(value: Any) -> Any:
    """A flag's value is text, which jsonargparse reads by the setting's type, unless it has structure."""
    structured = isinstance(value, str) and (value.lstrip().startswith(("{", "[")) or value == "null")
    return load_yaml(value, f"'{value}'") if structured else value


def _listed(value: Any) -> list[Any]:
    return [] if (value := _parsed(value)) is None else value if isinstance(value, list) else [value]


def _nested(steps: list[str], value: Any) -> Any:
    return {steps[0]: _nested(steps[1:], value)} if steps else value


def _extended(key: str, current: Any, steps: list[str], value: Any) -> Any:
    """For `--data.where.COLUMN`, and for an argument of the latest of Lightning's callbacks or loggers."""
    current = _parsed(current)
    if not key.startswith("trainer."):
        return (current if isinstance(current, dict) else {}) | {".".join(steps): value}
    if isinstance(current, list) and current:
        return [*current[:-1], _extended(key, current[-1], steps, value)]
    part = dict(current) if isinstance(current, dict) else {"class_path": current}
    if steps == ["class_path"]:
        return {"class_path": value}
    return part | {"init_args": part.get("init_args", {}) | {steps[-1]: value}}


def _merged(key: str, current: dict[str, Any] | None, change: Any, kind: type) -> dict[str, Any] | None:
    """A part, as class_path and init_args, after a change to its class, its arguments or both."""
    if (change := _parsed(change)) is None:
        return None
    change = dict(change) if isinstance(change, dict) else {"class_path": change}
    name = change.pop("class_path", current["class_path"] if current else None)
    if name is None:
        raise InclusiveVIError(f"{key} has arguments but no class. Name the class first: --{key} NAME.")
    cls, path = find_class(key, str(name), kind)
    arguments = dict(current["init_args"]) if current and current["class_path"] == path else {}
    given = _parsed(change.pop("init_args", None)) or {}
    if not isinstance(given, dict):
        raise InclusiveVIError(f"{key}.init_args must be names with values, as in {{draws: 64}}.")
    parameters = inspect.signature(cls).parameters
    takes_any = any(item.kind is item.VAR_KEYWORD for item in parameters.values())
    for argument, value in (given | change).items():
        if argument not in parameters and not takes_any:
            advice = suggest(str(argument), [*parameters, "init_args"]) if parameters else "It takes none."
            raise InclusiveVIError(f"{cls.__name__} ({key}) has no argument '{argument}'. {advice}")
        if argument == "kernel" and kind is Objective:
            value = _merged(f"{key}.kernel", arguments.get(argument), value, Kernel)
        elif argument in parameters and _takes_network(parameters[argument]):
            value = _merged(f"{key}.{argument}", arguments.get(argument), value, torch.nn.Module)
        elif isinstance(value, dict) and isinstance(earlier := _parsed(arguments.get(argument)), dict):
            value = value if "class_path" in earlier | value else earlier | value  # a flag for each prior
        arguments[argument] = value
    return {"class_path": path, "init_args": arguments}


def _takes_network(parameter: inspect.Parameter) -> bool:
    return torch.nn.Module in (parameter.annotation, *typing.get_args(parameter.annotation))


def find_class(key: str, name: str, kind: type) -> tuple[type, str]:
    """A class and its lasting path, from our short name or from the path of a user's own."""
    if kind in _LIBRARIES:
        library = _LIBRARIES[kind]
        package = getattr(library, "__name__", "")
        classes = {name: getattr(library, name) for name in getattr(library, "__all__", ())}
    else:
        subpackage = public_subpackage(kind)
        package, classes = f"inclusive_vi.{subpackage}", public_classes(subpackage)
    ours = {
        short: cls
        for short, cls in classes.items()
        if isinstance(cls, type) and issubclass(cls, kind) and cls is not kind
    }
    module_name, _, short = name.rpartition(".")
    if not module_name or f"{module_name}.".startswith(f"{package}."):
        if short not in ours:
            raise InclusiveVIError(
                f"Unknown class '{name}' for {key}. {suggest(short, ours) + ' ' if ours else ''}A class of your "
                "own goes by its module and name, as in my_file.MyClass."
            )
        return ours[short], f"{package}.{short}"
    members = vars(_imported(key, module_name))
    suitable = {name: cls for name, cls in members.items() if isinstance(cls, type) and issubclass(cls, kind)}
    if short not in suitable:
        problem = f"is not a subclass of {kind.__name__}" if short in members else "does not exist"
        advice = suggest(short, suitable) if suitable and short not in members else ""
        raise InclusiveVIError(f"'{name}' for {key} {problem}. {advice}".rstrip())
    return suitable[short], name


def find_function(key: str, name: str) -> Any:
    module, _, short = name.rpartition(".")
    if not module:
        raise InclusiveVIError(f"{key} goes by its module and name, as in my_file.{short}.")
    functions = {name: item for name, item in vars(_imported(key, module)).items() if callable(item)}
    if short not in functions:
        raise InclusiveVIError(f"'{name}' for {key} is no function. {suggest(short, functions)}")
    return functions[short]


def _imported(key: str, name: str) -> Any:
    try:
        if not all(step.isidentifier() for step in name.split(".")):
            raise ModuleNotFoundError(name=name)
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):  # the user's module itself lacks something
            raise
        raise InclusiveVIError(
            f"No module '{name}' for {key}. Write a class in my_file.py, in the working folder, as "
            "my_file.MyClass."
        ) from None


def as_config(request: Request) -> dict[str, Any]:
    """The config of a fit from Python. Functions and data in memory have no place in it."""
    options, table = request.options, request.dataset.source
    model = None if isinstance(request.model, LogDensity) else request.model
    keywords = {"model": model, "family": request.family, "objective": request.objective}
    keywords |= {name: value for name, value in vars(options).items() if name not in OUTSIDE_MODEL}
    fields = {field.name: getattr(table, field.name) for field in dataclasses.fields(table)} if table else {}
    return {
        "seed_everything": options.seed,
        "model": _without_tensors(describe(keywords)),
        "data": _without_tensors(describe(fields)),
        "trainer": {"max_steps": options.max_steps},
    }


def _without_tensors(value: Any) -> Any:
    if isinstance(value, dict):
        nameless = value.get("init_args", {}) is None
        return None if nameless else {key: _without_tensors(item) for key, item in value.items()}
    if isinstance(value, torch.Tensor):
        return value.tolist() if value.numel() <= 1000 else None
    return [_without_tensors(item) for item in value] if isinstance(value, list) else value


def dump(config: dict[str, Any]) -> str:
    """As YAML, with the data's files named in full, so that the run resumes from any folder."""
    from inclusive_vi.data.reading.sources import is_named_set, locate

    data = dict(config.get("data", {}))
    for name in ("path", "test_path"):
        if isinstance(data.get(name), str) and not is_named_set(data[name]):
            data[name] = str(Path(os.path.abspath(locate(data[name]))))
    return yaml.safe_dump(config | {"data": data}, sort_keys=False, allow_unicode=True)
