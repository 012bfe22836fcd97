"""What the files of a folder define, so that a new scheme, say, needs no entry in a list."""

import pkgutil
from importlib import import_module
from typing import Any


def defined_in(package: str, kind: type) -> dict[str, Any]:
    """The instances and subclasses of `kind` that have a `name` of their own, by that name."""
    files = pkgutil.iter_modules(import_module(package).__path__)
    modules = [import_module(f"{package}.{file.name}") for file in files]
    return {
        vars(thing)["name"]: thing
        for module in modules
        for thing in vars(module).values()
        if (isinstance(thing, kind) or (isinstance(thing, type) and issubclass(thing, kind)))
        and "name" in vars(thing)
    }
