"""Finds the losses and penalties, so that a new one is a new file and nothing else."""

import inspect
import pkgutil
from importlib import import_module
from typing import Any


def subclasses_by_module(package: str, base: type) -> dict[str, Any]:
    """The public, concrete subclass of `base` that each other module of the package defines, by its name."""
    found = {}
    for info in pkgutil.iter_modules(import_module(package).__path__):
        module = import_module(f"{package}.{info.name}")
        for name, each in inspect.getmembers(module, inspect.isclass):
            own = each.__module__ == module.__name__ and not name.startswith("_")
            if own and module.__name__ != base.__module__ and issubclass(each, base) and not inspect.isabstract(each):
                found[info.name] = each
    return found
