"""Giving a class a member's old name, which works as before but is left out of tab completion.

The name is missing from `dir(instance)`, for subclasses too. It remains in `dir(cls)`, which only a
metaclass could change.
"""

import functools
import inspect
from collections.abc import Callable
from operator import attrgetter
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def old_method(*classes: type) -> Callable[[Function], Function]:
    """Make the decorated function a method of each class, under the function's own name."""

    def decorate(function: Function) -> Function:
        for cls in classes:
            attach(cls, function.__name__, function)
        return function

    return decorate


def old_property(*classes: type) -> Callable[[Function], Function]:
    """Make the decorated function a read-only property of each class."""

    def decorate(function: Function) -> Function:
        for cls in classes:
            attach(cls, function.__name__, property(function))
        return function

    return decorate


def renamed(cls: type, /, **new_names: str) -> None:
    """Give `cls` each keyword as another name for the member that the keyword's value names.

    The member may be a method, a property or an instance's attribute. A dotted name, such as
    `"budget.spent"`, reaches a member of one of the instance's parts.
    """
    for old, new in new_names.items():
        attach(cls, old, _forwarder(cls, new))


def attach(cls: type, name: str, member: object) -> None:
    """Set `cls.name` to `member`, and leave that name out of its instances' `dir`."""
    if name in vars(cls):
        raise TypeError(f"{cls.__name__} already has a member called {name!r}.")
    setattr(cls, name, member)
    list_names: Any = cls.__dir__

    def list_other_names(self: object) -> list[str]:
        return [other for other in list_names(self) if other != name]

    cls.__dir__ = list_other_names  # type: ignore[method-assign, assignment]


def _forwarder(cls: type, name: str) -> object:
    """A method or property that looks `name` up at each use, so that overriding it has effect."""
    read = attrgetter(name)
    method = inspect.getattr_static(cls, name, None)
    if inspect.isfunction(method):

        @functools.wraps(method, updated=())
        def call(self: object, /, *arguments: Any, **options: Any) -> Any:
            return read(self)(*arguments, **options)

        return call

    def write(self: object, value: object) -> None:
        *parts, last = name.split(".")
        setattr(functools.reduce(getattr, parts, self), last, value)

    return property(read, write)
