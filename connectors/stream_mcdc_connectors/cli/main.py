"""Assemble the `stream-mcdc` command, and turn failures into one line and an exit status."""

import functools
import gc
import importlib
import os
import pkgutil
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from stream_mcdc import __version__
from stream_mcdc.errors import MCDCError
from stream_mcdc_connectors.cli import commands
from stream_mcdc_connectors.cli.signals import Terminated, has_abandoned_work, raising_on_sigterm
from stream_mcdc_connectors.cli.terminal import say, say_line

PROGRAM = "stream-mcdc"
FAILED = 1
MISUSED = 2
# What a shell reports for a program that the signal killed: 128 + its number.
INTERRUPTED = 130
BROKEN_PIPE = 141
TERMINATED = 143

# Imports make some 300,000 objects and no garbage. At Python's default of 700, collecting takes a fifth of
# a short run.
_OBJECTS_BETWEEN_COLLECTIONS = 500_000
# It is click's class in older releases of typer, and typer's own in newer ones.
_CommandLineError: Any = next(
    kind for kind in typer.BadParameter.__mro__ if kind.__name__ == "ClickException"
)
_FIRST_IN_HELP = ("fit", "stream", "predict", "describe", "profile", "report")
_FLAG_OF_ARGUMENT = {
    "survey_weights=True": "--survey-weights",
    "survey_weights=False": "--no-survey-weights",
    "feature_weights": "--feature-weights",
    "keep_apart": "--keep-apart",
}
_ARGUMENT = re.compile(rf"(?<![\w'/.])(?:{'|'.join(_FLAG_OF_ARGUMENT)})(?![\w'=]|\.\w)")


def _print_version(asked: bool) -> None:
    if asked:
        print(PROGRAM, __version__)
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", is_eager=True, callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Find groups in categorical data, in a file or on a stream, at several levels of detail.

    Labelled rows go to standard output; summaries and progress go to standard error.
    """


def build_app(only: str | None = None) -> typer.Typer:
    """The application, with the commands of every module in `commands`, or just of the one called `only`."""
    # Plain help starts twice as fast as rich help, and square brackets in it stay text.
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_root)
    found = {module.name for module in pkgutil.iter_modules(commands.__path__)}
    found = {only} if only in found else found
    for name in [name for name in _FIRST_IN_HELP if name in found] + sorted(found - set(_FIRST_IN_HELP)):
        importlib.import_module(f"{commands.__name__}.{name}").register(app)
    return app


def _with_compile_notice(callback: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(callback)
    def announced(*args: Any, **kwargs: Any) -> Any:
        from stream_mcdc_connectors.cli.compiling import announcing_compilation, import_numba

        import_numba()
        with announcing_compilation():
            return callback(*args, **kwargs)

    return announced


def _add_compile_notice(command: Any) -> None:
    """Wrap only the leaves: a group's callback also runs for `--help`, which must not import numba."""
    if hasattr(command, "commands"):
        for child in command.commands.values():
            _add_compile_notice(child)
    else:
        command.callback = _with_compile_notice(command.callback)


def _with_flags(message: object) -> str:
    """The library's advice names its arguments, which a user of the command knows as flags."""
    return _ARGUMENT.sub(lambda found: _FLAG_OF_ARGUMENT[found[0]], str(message))


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    say_line("warning", _with_flags(message))


def _report_misuse(error: Any) -> None:
    context = getattr(error, "ctx", None)
    message = error.format_message()
    if context is not None and message == context.get_help():
        say(message)
    else:
        command = context.command_path if context else PROGRAM
        say_line(
            "error", f"{message.rstrip('.')}{'' if message.endswith('?') else '.'} See '{command} --help'."
        )


def _describe_os_error(error: OSError) -> str:
    if error.filename is None or not error.strerror:
        return error.strerror or str(error)
    return f"{error.filename}: {error.strerror}"


def run(arguments: Sequence[str]) -> int:
    """Run one command line in this process and return its exit status."""
    command = typer.main.get_command(build_app(arguments[0] if arguments else None))
    _add_compile_notice(command)
    try:
        with warnings.catch_warnings(), raising_on_sigterm():
            warnings.showwarning = _show_warning
            # `command.main` would report a broken pipe as a failure and usage errors on four lines.
            with command.make_context(PROGRAM, list(arguments)) as context:
                command.invoke(context)
            sys.stdout.flush()
    except typer.Exit as request:
        return request.exit_code
    except Terminated:
        return TERMINATED
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    except BrokenPipeError:
        return BROKEN_PIPE
    except _CommandLineError as error:
        _report_misuse(error)
        return MISUSED
    except MCDCError as error:
        say_line("error", _with_flags(error))
    except OSError as error:
        say_line("error", _describe_os_error(error))
    except MemoryError:
        say_line("error", f"Out of memory. '{PROGRAM} stream' labels a file of any size in constant memory.")
    else:
        return 0
    return FAILED


def main() -> None:
    """The console script."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = run(sys.argv[1:])
    try:
        sys.stdout.flush()
    except OSError:
        # Python flushes once more on exit, and would print a traceback about a closed pipe or a full disk.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if has_abandoned_work():
        os._exit(status)
    gc.freeze()  # Spares a last collection over all of numba.
    sys.exit(status)
