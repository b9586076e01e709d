"""The `dsr` command. Each subcommand imports its dependencies when it runs, so that `--help` is fast."""

import errno
import functools
import io
import os
import re
import shlex
import subprocess
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version as get_installed_version
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand

from dsr_bench.cli import advise, fit, import_table, leaderboard, learn, scenarios, train, watch

_USAGE_ERROR = 2
# As a shell reports termination by SIGINT, SIGPIPE and SIGTERM.
_INTERRUPTED = 130
_BROKEN_PIPE = 141
_TERMINATED = 143
_RESUMABLE_COMMANDS = ("leaderboard", "learn", "train")
_PYTHON_TYPE_PATTERN = re.compile(r" <.*>$")
_MAX_NAME_COLUMN_WIDTH = 22

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


class _GroupedHelpCommand(TyperCommand):
    """A command whose plain help groups its options.

    Typer groups them only in its Rich help, whose description column is too narrow for sentences.
    """

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                usage, help_text = record
                default_title = "Arguments" if parameter.param_type_name == "argument" else "Help"
                title = getattr(parameter, "rich_help_panel", None) or default_title
                groups.setdefault(title, []).append((_PYTHON_TYPE_PATTERN.sub("", usage), help_text))
        for title, records in groups.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=_MAX_NAME_COLUMN_WIDTH)


def _add_command(name: str, command: Callable[..., None]) -> None:
    """Add a subcommand. While it runs, error messages name flags instead of keyword arguments."""

    @app.command(name, cls=_GroupedHelpCommand)
    @functools.wraps(command)
    def run_command(**options: Any) -> None:
        from dsr_gym.support.option_names import naming_flags

        with naming_flags():
            command(**options)


_add_command("leaderboard", leaderboard.leaderboard)
_add_command("learn", learn.learn)
_add_command("train", train.train)
_add_command("advise", advise.advise)
_add_command("fit", fit.fit)
_add_command("import", import_table.import_table)
_add_command("scenarios", scenarios.show_scenarios)
_add_command("watch", watch.watch)


@app.callback(invoke_without_command=True)
def handle_global_options(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False
) -> None:
    """Benchmark policies that recommend one of several services to each arriving customer.

    Add --help to a command to see its options.

    \b
    Example:
      dsr leaderboard bistros
    """
    if version or context.invoked_subcommand is None:
        print(f"dsr-gym {get_installed_version('dsr-gym')}" if version else context.get_help())
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command and exit.

    The exit status is 0 on success, 1 if a method failed, 2 for a usage error, 130 after Ctrl-C and 143 after SIGTERM.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = _run_app(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        status = _INTERRUPTED
    except SystemExit as request:
        if request.code != _TERMINATED:
            raise
        status = _TERMINATED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = _BROKEN_PIPE
    except Exception as error:
        if os.environ.get("DSR_TRACEBACK") or (message := _get_error_message(error)) is None:
            raise
        is_disk_full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
        _print_message("error", message + (_describe_continuation(arguments) if is_disk_full else ""))
        status = _USAGE_ERROR
    if status in (_INTERRUPTED, _TERMINATED):
        _print_message("interrupted", "the finished work is kept" + _describe_continuation(arguments))
    sys.exit(status or 0)


def _describe_continuation(arguments: Sequence[str] | None) -> str:
    """Return a sentence with the command that resumes this one; empty if it cannot be resumed."""
    resume_arguments = [
        argument
        for argument in (sys.argv[1:] if arguments is None else arguments)
        if argument not in ("--resume", "--overwrite")
    ]
    if not resume_arguments or resume_arguments[0] not in _RESUMABLE_COMMANDS:
        return ""
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    return f". To continue, run: {join(['dsr', *resume_arguments, '--resume'])}"


def _run_app(arguments: Sequence[str] | None) -> int | None:
    try:
        return app(arguments, prog_name="dsr", standalone_mode=False)
    except typer.Abort as abort:
        # Typer converts every EOFError to Abort, as if the user had closed a prompt.
        if isinstance(abort.__cause__, EOFError):
            raise OSError(f"a file or a connection ended early: {abort.__cause__}") from abort.__cause__
        raise KeyboardInterrupt from abort


def _get_error_message(error: Exception) -> str | None:
    """Return the message of a usage or environment error; None for an internal error."""
    if hasattr(error, "format_message"):
        return str(error.format_message())
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "out of memory; use a smaller scenario, or fewer episodes or jobs"
    from dsr_gym.support.errors import MissingExtra

    return str(error) if isinstance(error, ValueError | OSError | MissingExtra) else None


def _print_message(kind: str, text: str) -> None:
    from dsr_gym.support.wording import printable

    print(f"{kind}: {printable(text)}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _print_message("note", str(message))
