"""Lets a command take a group of flags as one object."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, dataclass_transform


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Flags:
    """A subclass declares one flag in each field, as typer does in a parameter."""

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
    flat: list[inspect.Parameter] = []
    groups: dict[str, tuple[type[Flags], list[str]]] = {}
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        kind = parameter.annotation
        if isinstance(kind, type) and issubclass(kind, Flags):
            fields = inspect.signature(kind).parameters
            groups[name] = kind, list(fields)
            flat += fields.values()
        else:
            flat.append(parameter.replace(kind=parameter.KEYWORD_ONLY))

    @functools.wraps(command)
    def gathering(**values: Any) -> None:
        gathered = {
            name: kind(**{field: values.pop(field) for field in fields})
            for name, (kind, fields) in groups.items()
        }
        command(**values, **gathered)

    gathering.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    gathering.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return gathering
