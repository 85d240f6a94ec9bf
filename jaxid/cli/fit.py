"""`jaxid fit`."""

import re
from pathlib import Path
from typing import Any

import click

from jaxid._checks import HOLDS, INITIALS, DataError
from jaxid.analysis.loop.margins import margins
from jaxid.analysis.loop.tuning import tune
from jaxid.analysis.validation import compare
from jaxid.cli import facts
from jaxid.cli.flags import with_flags
from jaxid.discovery.discover import discover
from jaxid.estimation.losses import LOSSES
from jaxid.io.export import export
from jaxid.io.read import read
from jaxid.io.response import FREQUENCY_UNITS, read_response
from jaxid.io.storage import save
from jaxid.methods.pem.pem import pem
from jaxid.methods.process import process
from jaxid.methods.refined_iv.rivc import rivc
from jaxid.methods.refined_iv.srivc import srivc
from jaxid.models.parameters import is_finite
from jaxid.plot.page import report
from jaxid.selection.diagnoses import diagnosed
from jaxid.selection.identification import identify
from jaxid.selection.response_choice import with_misfits

_WITH_POLES = [
    "poles",
    "zeros",
    "integrators",
    "stable",
    "noise",
    "periods",
    "fixed",
    "bounds",
    "delay",
    "offset",
    "initial",
    "loss",
    "underdamped",
]
_OF_A_RESPONSE = {"frequency", "complex", "real", "imag", "magnitude", "phase", "std"}
_OF_A_RESPONSE |= {"frequency_unit", "magnitude_unit", "phase_unit"}
_OF_ANY_FILE = {"sheet", "encoding", "decimal", "rows", "header"}
_FILE = click.Path(dir_okay=False, path_type=Path)


class _NotConverged(click.ClickException):
    exit_code = 3


def _rows(_: object, __: object, text: str | None) -> tuple[int | None, ...] | None:
    if text is not None and not re.fullmatch(r"[0-9]{0,10}[:,-][0-9]{0,10}", text):
        raise click.BadParameter(f"it takes a form such as 12:480, not {text!r}.")
    return text and tuple(int(x) if x else None for x in re.split("[:,-]", text))  # type: ignore[return-value]


def _header(_: object, __: object, text: str | None) -> int | None:
    if text is not None and not re.fullmatch(r"(?i)none|[1-9][0-9]{0,9}", text):
        raise click.BadParameter(f'it takes the number of a row, from 1, or "none", not {text!r}.')
    return None if text is None else text.isdecimal() and int(text)


def _where(_: object, __: object, texts: tuple[str, ...]) -> dict[str, str | None] | None:
    if not all("=" in text for text in texts):
        raise click.BadParameter("it takes a form such as device=pump1.")
    return {name: value or None for name, _, value in (t.partition("=") for t in texts)} or None


def _missing(_: object, __: object, texts: tuple[str, ...]) -> list[float] | None:
    codes = [click.FLOAT(text) for text in texts if text.lower() != "none"]
    return codes if texts else None


@click.command("fit")
@click.argument("file", type=_FILE)
@click.option(
    "--input",
    "inputs",
    multiple=True,
    metavar="COLUMN",
    help="A name or a 0-based position. Repeat it for more.",
)
@click.option(
    "--output",
    "outputs",
    multiple=True,
    metavar="COLUMN",
    help="The same, for outputs.",
)
@click.option(
    "--reference", multiple=True, metavar="COLUMN", help="The same, for a loop's set point."
)
@click.option(
    "--where",
    multiple=True,
    metavar="COLUMN=VALUE",
    callback=_where,
    help="Keep the rows of one device. With no value, keep them all.",
)
@click.option(
    "--missing",
    multiple=True,
    metavar="NUMBER",
    callback=_missing,
    help='A code for a missing sample, or "none".',
)
@click.option("--time", metavar="COLUMN", help="The column of sample times.")
@click.option("--dt", type=float, help="The sampling interval, in place of --time.")
@click.option("--hold", type=click.Choice(HOLDS), help="The input between samples; zoh by default.")
@click.option(
    "--poles",
    metavar="N",
    help="One number, or one an input, as in 2,1. Without it, everything is chosen from the data.",
)
@click.option("--zeros", metavar="M", help="With --poles. None by default.")
@click.option("--integrators", metavar="K", help="With --poles: how many of them are at zero.")
@click.option(
    "--unstable",
    "stable",
    flag_value=False,
    default=None,
    help="With --poles: admit poles on the right.",
)
@click.option(
    "--noise", metavar="P,Q", help='With --poles: the orders of a noise model, or "auto".'
)
@click.option(
    "--fixed", multiple=True, metavar="NAME=VALUE", help="With --poles: a known parameter."
)
@click.option(
    "--bounds",
    multiple=True,
    metavar="NAME=LOW:HIGH",
    help="With --poles: its range. Leave a side empty for no bound.",
)
@click.option("--delay", metavar="TIME", help='With --poles: dead times, or "estimate".')
@click.option(
    "--offset", is_flag=True, default=None, help="With --poles: estimate a constant on each output."
)
@click.option(
    "--periods",
    metavar="TIME",
    help='With --poles: periods of disturbances, as in 24,12, or "estimate".',
)
@click.option("--initial", type=click.Choice(INITIALS), help="With --poles: the initial state.")
@click.option("--loss", type=click.Choice(LOSSES), help="With --poles: the loss.")
@click.option(
    "--process",
    "as_process",
    is_flag=True,
    help="Fit a gain, time constants and a delay; one pole by default.",
)
@click.option(
    "--underdamped", is_flag=True, default=None, help="With --process: two poles are a pair."
)
@click.option(
    "--state-space",
    is_flag=True,
    help="Fit one state-space model to all outputs, by pem. --poles is then its order.",
)
@click.option(
    "--discover",
    "as_equations",
    is_flag=True,
    help="Find the terms of nonlinear equations for the outputs. It needs no --input.",
)
@click.option(
    "--degree", type=click.IntRange(0), help="With --discover: of the polynomials; 3 by default."
)
@click.option(
    "--order", type=click.IntRange(1), help="With --discover: of the derivatives; 1 by default."
)
@click.option(
    "--term",
    "terms",
    multiple=True,
    metavar="TERM",
    help='With --discover: a further candidate, such as "sin(angle)". Repeat it for more.',
)
@click.option(
    "--response",
    "spectral",
    is_flag=True,
    help="FILE holds a frequency response. Any of the next ten says so too.",
)
@click.option(
    "--frequency", metavar="COLUMN", help="Its frequencies, where the header does not show them."
)
@click.option("--real", metavar="COLUMN", help="Its real part, likewise.")
@click.option("--imag", metavar="COLUMN", help="Its imaginary part.")
@click.option("--magnitude", metavar="COLUMN", help="Or its magnitude.")
@click.option("--phase", metavar="COLUMN", help="And its phase.")
@click.option("--complex", metavar="COLUMN", help="Or its complex numbers, such as S21.")
@click.option("--std", metavar="COLUMN", help="Its standard deviation.")
@click.option("--frequency-unit", type=click.Choice(FREQUENCY_UNITS, case_sensitive=False))
@click.option("--magnitude-unit", type=click.Choice(["dB", "linear"], case_sensitive=False))
@click.option("--phase-unit", type=click.Choice(["deg", "rad"], case_sensitive=False))
@click.option("--max-poles", type=click.IntRange(1), help="Without --poles: the most to try.")
@click.option("--max-delay", type=float, help="The longest dead time to search.")
@click.option("--detrend", is_flag=True, help="First remove a straight line from every signal.")
@click.option("--validation", type=_FILE, help="Another file with the same columns, to test on.")
@click.option(
    "--horizon", type=click.IntRange(1), help="Test by predicting this many samples ahead."
)
@click.option("--encoding", help="The text encoding, where the file does not show it.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, likewise.")
@click.option("--dayfirst/--monthfirst", default=None, help="The order in dates, likewise.")
@click.option("--time-unit", help="The time column's unit, such as ms, to convert it to seconds.")
@click.option(
    "--fill", type=click.Choice(["previous"]), help="An empty input cell keeps the last value."
)
@click.option("--sheet", help="The sheet of a workbook.")
@click.option(
    "--rows",
    metavar="FIRST:LAST",
    callback=_rows,
    help="The rows of data, as an editor numbers them. Leave a side empty for no limit.",
)
@click.option(
    "--header", metavar="ROW", callback=_header, help='The row that names the columns, or "none".'
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of text.")
@click.option("--report", "page", type=_FILE, help="Write an HTML report here.")
@click.option("--save", "stored", type=_FILE, help="Save the fit here, for jaxid.load.")
@click.option("--export", "exported", type=_FILE, help="Write a .mat file here, for MATLAB.")
@click.option(
    "--tune",
    "form",
    type=click.Choice(["p", "pi", "pid"], case_sensitive=False),
    is_flag=False,
    flag_value="pi",
    help="Tune a controller, pi by default, that moves the first input to hold the first output.",
)
@click.option("--peak-sensitivity", type=float, help="With --tune: its limit; 1.6 by default.")
@click.option("--bandwidth", type=float, help="With --tune: the highest crossover frequency.")
def fit_file(
    file: Path,
    validation: Path | None,
    page: Path | None,
    stored: Path | None,
    exported: Path | None,
    form: Any,
    detrend: bool,
    as_json: bool,
    max_poles: int | None,
    max_delay: float | None,
    horizon: int | None,
    as_process: bool,
    state_space: bool,
    as_equations: bool,
    spectral: bool,
    **options: Any,
) -> None:
    """Fit a model to the columns of FILE.

    The exit code is 1 for bad data or a model that --tune cannot control, 2 for bad arguments,
    and 3 if the fit did not converge.
    """
    given = {name: value for name, value in options.items() if value is not None and value != ()}
    structure: dict[str, Any] = {n: given.pop(n) for n in _WITH_POLES if n in given}
    limits = {n: given.pop(n) for n in ("peak_sensitivity", "bandwidth") if n in given}
    library = {n: given.pop(n) for n in ("degree", "order", "terms") if n in given}
    if as_equations:
        linear: dict[str, Any] = {
            "process": as_process,
            "state-space": state_space,
            "response": spectral,
        }
        linear |= {"max-poles": max_poles, "max-delay": max_delay, "tune": form, "export": exported}
        _check_no_linear_model({*structure, *(name for name, x in linear.items() if x)})
        given.setdefault("inputs", None)
    elif library:
        raise click.UsageError(f"--{min(library).rstrip('s')} needs --discover.")
    if limits and not form:
        raise click.UsageError(f"--{min(limits).replace('_', '-')} needs --tune.")
    if exported and exported.suffix.lower() != ".mat":
        raise click.UsageError(f"--export writes a MAT file, so end its name in .mat: {exported}.")
    spectral |= bool(_OF_A_RESPONSE & set(given))
    _check_kind(
        {*given, *structure, *["detrend"] * detrend, *["horizon"] * (horizon is not None)},
        spectral,
        as_process,
    )
    if state_space:
        others = {*structure, *["process"] * as_process, *["response"] * spectral}
        _check_state_space(others | ({"max-delay"} if max_delay is not None else set()), structure)
    elif structure and "poles" not in structure and not as_process:
        raise click.UsageError(
            f"--{next(iter(structure)).replace('stable', 'unstable')} needs "
            "--poles; without it, it is chosen from the data."
        )
    for name in {"poles", "zeros", "integrators", "delay", "noise", "periods"} & set(structure):
        structure[name] = _per_input(name, structure[name])
    for name in {"fixed", "bounds"} & set(structure):
        pairs = [_assignment(name, text) for text in structure[name]]
        structure[name] = dict(pairs)
        if not set(pairs) <= structure[name].items():
            raise click.UsageError(f"--{name} gives one parameter two values. Give it once.")
    if {"noise", "loss"} <= set(structure):
        raise click.UsageError("--noise fits a Gaussian likelihood, so it takes no --loss.")
    if (
        max_delay is not None
        and structure
        and "estimate" not in str(structure.get("delay", "estimate" * as_process))
    ):
        raise click.UsageError("--max-delay with --poles needs --delay estimate.")
    if max_poles is not None and (structure or as_process or state_space):
        raise click.UsageError("--max-poles limits the search that runs without --poles.")
    _check_targets([page, stored, exported], [file, validation])

    def load(path: Path) -> Any:
        if spectral:
            return read_response(
                path, **{n.replace("complex", "response"): x for n, x in given.items()}
            )
        record = read(path, **given)
        return record.detrend() if detrend else record

    data, held = load(file), load(validation) if validation else None
    if as_equations:
        fit = discover(data, **library)
    elif state_space:
        fit = pem(data, structure.pop("poles", None), **structure)
    elif structure or as_process:
        estimator: Any = process if as_process else rivc if "noise" in structure else srivc
        fit = estimator(data, max_delay=max_delay, **structure)
        fit = with_misfits(fit, data) if spectral else diagnosed(fit, [data])
    else:
        fit = identify(data, max_poles=max_poles, max_delay=max_delay)
    if stored:
        save(fit, stored)
    if exported and is_finite(fit.model):
        export(fit, exported)
    controller = found = refusal = None
    if form and fit.converged:
        try:
            controller = tune(fit, form, input=0, output=0, **limits)
            found = margins(fit, controller, input=0, output=0)
        except DataError as error:  # The fit and its report are still worth having.
            refusal = error
    scores = {
        name: compare(fit, record, horizon=horizon)
        for name, record in (("bfr", data), ("validation_bfr", held))
        if record
    }
    if as_json:
        click.echo(facts.as_json(fit, scores, horizon, controller, found))
    else:
        click.echo(fit)
        for title, comparison in zip(
            ("the fitted data", "the validation data"), scores.values(), strict=False
        ):
            kind = "Response" if spectral else "Prediction" if horizon else "Simulation"
            click.echo(f"\n{kind} of {title}:\n{comparison}")
        if controller is not None:
            click.echo(f"\n{controller}\n{found}")
    if page:
        report(fit, data, page, validation=held, controller=controller, title=file.name)
    for kind, text in fit.warnings.items():
        click.echo(f"jaxid: warning ({kind}): {with_flags(text)}", err=True)
    if not fit.converged:
        raise _NotConverged(str(fit.status))
    if refusal:
        raise refusal


def _check_kind(given: set[str], spectral: bool, as_process: bool) -> None:
    if not spectral and (missing := sorted({"inputs", "outputs"} - given)):
        raise click.UsageError(
            f"Missing option '--{missing[0][:-1]}'. For a frequency response, give --response."
        )
    if "underdamped" in given and not as_process:
        raise click.UsageError("--underdamped needs --process.")
    if as_process and given & {"noise", "stable", "periods"}:
        raise click.UsageError("--process takes neither --noise nor --unstable, nor --periods.")
    timed = given - _OF_A_RESPONSE - _OF_ANY_FILE - (set(_WITH_POLES) - {"noise", "periods"})
    if spectral and timed:
        flag = min(timed).replace("_", "-").replace("puts", "put")
        raise click.UsageError(f"--{flag} is for a record in time, not for a frequency response.")


def _check_no_linear_model(given: set[str]) -> None:
    if given:
        flag = min(given).replace("stable", "unstable")
        raise click.UsageError(f"--{flag} is for a linear model, not for --discover.")


def _check_state_space(given: set[str], structure: dict[str, Any]) -> None:
    if others := given - {"poles", "offset", "initial"}:
        flag = min(others).replace("stable", "unstable")
        raise click.UsageError(f"--state-space takes no --{flag}.")
    if "," in structure.get("poles", ""):
        raise click.UsageError("With --state-space, --poles is one number: the order.")


def _per_input(name: str, text: str) -> Any:
    try:
        values = [
            x if x in ("estimate", "auto") else (float if name in ("delay", "periods") else int)(x)
            for x in map(str.strip, text.split(","))
        ]
    except ValueError:
        raise click.UsageError(
            f"--{name} takes one number, or one an input as in 2,1, not {text!r}."
        ) from None
    return values[0] if len(values) == 1 else values


def _assignment(option: str, text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        if option == "fixed":
            return name.strip(), float(value)
        low, high = (float(edge) if edge.strip() else None for edge in value.split(":"))
    except ValueError:
        example = "a0=2" if option == "fixed" else "a0=0:5"
        raise click.UsageError(
            f"--{option} takes a form such as {example}, not {text!r}."
        ) from None
    return name.strip(), (low, high)


def _check_targets(targets: list[Path | None], sources: list[Path | None]) -> None:
    """Before any work is done, and so that no data is overwritten."""
    taken = [path.resolve() for path in sources if path]
    for path in filter(None, targets):
        if path.resolve() in taken:
            raise click.UsageError(
                f"{path} is named twice, and would be overwritten. Choose another name."
            )
        if not path.resolve().parent.is_dir():
            raise click.UsageError(f"Cannot write {path}: its folder does not exist.")
        taken.append(path.resolve())
