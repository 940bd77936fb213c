"""The command line: a thin shell over the library. It imports nothing heavy until a command runs."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence

from cascadekit.cli.options import parser
from cascadekit.errors import CascadeError, CascadeWarning


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Return 0 on success, 1 for an error that is explained, and 130 if interrupted."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    options = parser().parse_args(arguments)
    from cascadekit.cli import commands

    # Warnings are held back until the end, where they are not scrolled past.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CascadeWarning)
        warnings.filterwarnings("ignore", module="matio")  # on display formats; what is not read is in the notes
        try:
            getattr(commands, options.command)(options)
            sys.stdout.flush()
        except CascadeError as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        except BrokenPipeError:  # The reader of the output, such as `head`, has had enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except KeyboardInterrupt:
            return 130
        finally:
            for text in dict.fromkeys(str(warning.message) for warning in caught):
                print(f"warning: {text}", file=sys.stderr)
    return 0
