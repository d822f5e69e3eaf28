"""Lets a command take a group of flags as one object."""

import functools
import inspect
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import Any, dataclass_transform


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Flags:
    """A subclass declares a flag in each field, as typer does in a parameter, or another group."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)

    def given(self) -> dict[str, Any]:
        """Return the flags that have a value, by the name of their field."""
        values = asdict(self)  # type: ignore[call-overload]
        return {name: value for name, value in values.items() if value not in (None, [])}


def takes_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each `Flags` parameter, and gather their values for the command.

    >>> class Size(Flags):
    ...     width: int = 1
    ...     height: int = 2
    >>> @takes_groups
    ... def area(size: Size) -> None:
    ...     print(size.width * size.height)
    >>> area(width=3, height=4)
    12
    """
    flat = list(_flags(command))

    @functools.wraps(command)
    def gathering(**values: Any) -> None:
        _call(command, values)

    gathering.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    gathering.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return gathering


def _flags(taker: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    for parameter in inspect.signature(taker, eval_str=True).parameters.values():
        if _is_group(parameter.annotation):
            yield from _flags(parameter.annotation)
        else:
            yield parameter.replace(kind=parameter.KEYWORD_ONLY)


def _call(taker: Callable[..., Any], values: dict[str, Any]) -> Any:
    parameters = inspect.signature(taker, eval_str=True).parameters.items()
    arguments = {
        name: _call(each.annotation, values) if _is_group(each.annotation) else values[name]
        for name, each in parameters
    }
    return taker(**arguments)


def _is_group(annotation: object) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, Flags)
