"""Writes the manual's list of commands and flags: `python -m tnkf_stream_cli.reference`."""

import inspect
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import typer

from tnkf_stream_cli.main import PROGRAM, app

_START, _END = "<!-- reference -->", "<!-- /reference -->"
_COMMON = "Common options"


@dataclass(frozen=True)
class _Flag:
    spelling: str
    meaning: str
    panel: str | None

    @classmethod
    def of(cls, parameter: Any) -> "_Flag":
        meaning = parameter.help or ""
        if parameter.show_default and parameter.default not in (None, False):
            meaning += f" Default: `{parameter.default}`."
        if parameter.param_type_name == "argument":
            return cls(f"`{_placeholder(parameter)}`", meaning, None)
        *others, last = sorted(parameter.opts, key=len) + parameter.secondary_opts
        value = "" if parameter.is_flag else f" {_placeholder(parameter)}"
        spelling = ", ".join(f"`{name}`" for name in (*others, last + value))
        return cls(spelling, meaning, parameter.rich_help_panel)


def render() -> str:
    """Describe each flag once: under its command if it has just one, and else in its group."""
    commands: dict[str, Any] = typer.main.get_command(app).commands  # type: ignore[attr-defined]
    users: dict[_Flag, list[str]] = {}
    for name, command in commands.items():
        for option in _parameters(command, "option"):
            users.setdefault(_Flag.of(option), []).append(name)
    groups: dict[str, dict[_Flag, list[str]]] = {_COMMON: {}}
    for flag, names in users.items():
        if flag.panel or len(names) > 1:
            groups.setdefault(flag.panel or _COMMON, {})[flag] = names

    parts = ["## Commands"]
    for name, command in commands.items():
        own = [flag for flag, names in users.items() if names == [name] and not flag.panel]
        parts += _command(name, command, own)
    parts.append("## Shared options")
    for title, flags in groups.items():
        parts += [f"### {title}", *_group(flags)]
    return "\n\n".join(parts)


def updated(page: str) -> str:
    """Return the page with a fresh reference between its two marks."""
    return f"{page[: page.index(_START)]}{_START}\n{render()}\n{page[page.index(_END) :]}"


def _command(name: str, command: Any, own: list[_Flag]) -> list[str]:
    arguments = _parameters(command, "argument")
    slots = [
        _placeholder(each) if each.required else f"[{_placeholder(each)}]" for each in arguments
    ]
    summary = " ".join(inspect.cleandoc(command.help).partition("\n\n")[0].split())
    parts = [f"### {name}", f"`{' '.join([PROGRAM, name, *slots])}`: {summary}"]
    rows = [(flag.spelling, flag.meaning) for flag in (*map(_Flag.of, arguments), *own)]
    return [*parts, _table(("Takes", "Meaning"), rows)] if rows else parts


def _group(flags: dict[_Flag, list[str]]) -> list[str]:
    users = [", ".join(f"`{name}`" for name in names) for names in flags.values()]
    rows = [(flag.spelling, flag.meaning) for flag in flags]
    if len(set(users)) == 1:
        return [f"For {users[0]}.", _table(("Option", "Meaning"), rows)]
    wider = [(*row, names) for row, names in zip(rows, users, strict=True)]
    return [_table(("Option", "Meaning", "For"), wider)]


def _parameters(command: Any, kind: str) -> list[Any]:
    return [each for each in command.params if each.param_type_name == kind]


def _placeholder(parameter: Any) -> str:
    text: str = parameter.metavar or parameter.name.upper()
    return text[1:-1] if text.startswith("[") and text.endswith("]") else text


def _table(header: tuple[str, ...], rows: list[Any]) -> str:
    lines = [header, ("---",) * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines
    )


if __name__ == "__main__":
    path = Path(sys.argv[1] if len(sys.argv) > 1 else "docs/cli.md")
    path.write_text(updated(path.read_text(encoding="utf-8")), encoding="utf-8")
