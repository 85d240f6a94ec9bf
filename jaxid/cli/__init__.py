"""The `jaxid` command: arguments in, library calls, text out."""

import gc
import sys
import warnings
from collections.abc import Sequence

import click

from jaxid._checks import DataError
from jaxid.cli.demo import demo
from jaxid.cli.fit import fit_file
from jaxid.cli.flags import with_flags
from jaxid.fit.status import FitWarning

_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. Any error is one line on standard error."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a console may lack ± and →
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            code = _jaxid.main(arguments, "jaxid", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        code = 0
    except click.ClickException as error:
        code = _fail(error.format_message(), error.exit_code)
    except click.Abort:
        code = _fail("interrupted.", 130)
    except (DataError, OSError) as error:
        code = _fail(str(error), 1)
    sys.exit(code)


def _fail(message: str, code: int) -> int:
    click.echo(f"jaxid: {with_flags(' '.join(message.split()))}", err=True)
    return code


@click.group(commands=[demo, fit_file], context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="jaxid")
def _jaxid() -> None:
    """Identify continuous-time models from sampled data."""
    # Imports and tracing make millions of lasting objects, and each collection would walk them all.
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
