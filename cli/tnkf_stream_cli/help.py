"""Help as plain text in sections. Rich's panels take too long to load and cut long names."""

import inspect
import re
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

_RANGE = re.compile(r"\s*\[x>=\d+\]$")


class QuickHelpGroup(TyperGroup):
    """Answers a bare request for help itself. Typer would load pydantic, and double the wait."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        *before, last = args or ["--help"]
        if last in ctx.help_option_names and len(before) <= 1:
            if not before:
                _show_help(ctx)
            elif command := self.get_command(ctx, before[0]):
                _show_help(command.context_class(command, parent=ctx, info_name=before[0]))
        return super().parse_args(ctx, args)


def _show_help(ctx: Any) -> None:
    typer.echo(ctx.get_help())
    raise typer.Exit


class SectionedCommand(TyperCommand):
    """Lists options under their `rich_help_panel`, and leaves the lines of examples whole."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [piece.strip("{}").upper() for piece in super().collect_usage_pieces(ctx)]

    def format_help_text(self, ctx: Any, formatter: Any) -> None:
        for paragraph in inspect.cleandoc(self.help or "").split("\n\n"):
            formatter.write_paragraph()
            if "tnkf-stream " in paragraph and paragraph.startswith(("Example", "\b")):
                lines = paragraph.removeprefix("\b\n").splitlines()
                formatter.write("".join(f"  {line}\n" for line in lines))
            else:
                with formatter.indentation():
                    formatter.write_text(paragraph)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                usual = "Arguments" if parameter.param_type_name == "argument" else "Options"
                title = getattr(parameter, "rich_help_panel", None) or usual
                names, text = record
                if parameter.param_type_name == "argument":
                    names = names.removesuffix(" <str>").upper()
                text = _RANGE.sub("", text)
                sections.setdefault(title, []).append((names, text))
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records, col_max=min(26, formatter.width // 3))
