"""The commands. Tables go to standard output, and progress and warnings to standard error."""

import functools
import inspect
import io
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import cmrjax as cmr
from cmrjax._errors import InputError, unknown
from cmrjax._files import csv_text, write_text
from cmrjax.cli import arguments, folder
from cmrjax.cli.arguments import items, pairs, value

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _option(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=False)


Out = Annotated[Path | None, _option("A folder for the saved result, its tables and its report.", "FOLDER")]
Seed = Annotated[int | None, _option("Makes the result repeatable.")]
Device = Annotated[str | None, _option("cpu or gpu.")]


def _read(
    files: Annotated[list[Path], typer.Argument(help="Capture data. Several files share the parameters.")],
    format: Annotated[str | None, _option("live-dead, m-array or nest; other forms are detected.")] = None,
    groups: Annotated[list[str] | None, _option("Levels of the frequency columns.", "sex=male,female")] = None,
    covariates: Annotated[str | None, _option("Names of the later columns, or a table to join.", "A,B|FILE")] = None,
    time_covariate: Annotated[list[str] | None, _option("One value per occasion or interval.", "NAME=1,0,1")] = None,
    times: Annotated[str | None, _option("Labels of the occasions.", "A,B,C")] = None,
    intervals: Annotated[
        str | None, _option("Time between the occasions, or a unit for their dates.", "1,0.5|week")
    ] = None,
    initial_age: Annotated[str, _option("Age at marking, or its covariate; one, or one per file.", "AGE")] = "0",
    occasions: Annotated[str | None, _option("The occasions' columns, by name or from 0.", "A,B,C")] = None,
    freq: Annotated[str | None, _option("The frequency column, or none; or true, to vouch for it.", "COLUMN")] = None,
    missing: Annotated[str | None, _option("What an empty cell means: 0 not seen, . not surveyed.", "0|.")] = None,
    header: Annotated[bool | None, _option("Whether the first row names the columns.")] = None,
    sheet: Annotated[str | None, _option("The sheet of a workbook.")] = None,
    id: Annotated[str | None, _option("The column that names the animal, or none.", "COLUMN")] = None,
    time: Annotated[str | None, _option("With a row per capture: the occasion or date.", "COLUMN")] = None,
    state: Annotated[str | None, _option("With a row per capture: the state.", "COLUMN")] = None,
    period: Annotated[str | None, _option("With dates: year, month, week or day.")] = None,
    year_starts: Annotated[str | None, _option("With dates: the month in which a year begins.", "MONTH")] = None,
    detected: Annotated[str | None, _option("Whether the animal was met, or none.", "COLUMN[=A,B]")] = None,
    encoding: Annotated[str | None, _option("The code page of a text file, such as cp1251.")] = None,
    decimal: Annotated[str | None, _option("The decimal mark, where 1,250 leaves doubt.", ".|,")] = None,
    comments: Annotated[bool | None, _option("Whether lines that start with # are comments.")] = None,
    start: Annotated[str | None, _option("With telemetry: when following began.", "COLUMN")] = None,
    end: Annotated[str | None, _option("With telemetry: when it ended.", "COLUMN")] = None,
    fate: Annotated[str | None, _option("With telemetry or nests: the fate.", "COLUMN")] = None,
    alive: Annotated[str | None, _option("The fates that are no death.", "A,B")] = None,
) -> list[Any]:
    ages = [value(age) for age in items(initial_age) or ()]
    if len(ages) not in (1, len(files)):
        raise InputError(f"--initial-age has {len(ages)} values, but there are {len(files)} files.")
    timed = pairs("--time-covariate", time_covariate)
    options: dict[str, Any] = {
        "groups": {name: items(levels) for name, levels in pairs("--groups", groups).items()} or None,
        "covariates": covariates if covariates and Path(covariates).is_file() else items(covariates),
        "time_covariates": {name: [*map(value, text.split(","))] for name, text in timed.items()} or None,
        "occasions": occasions and [value(each) for each in occasions.split(",")],
        "freq": arguments.column(freq), "id": arguments.column(id), "detected": arguments.outcomes(detected),
        "times": items(times), "intervals": intervals if intervals and intervals.isalpha() else items(intervals),
        "format": format, "year_starts": year_starts, "encoding": encoding, "decimal": decimal, "comments": comments,
        "missing": missing, "header": header, "sheet": sheet, "time": time, "state": state, "period": period,
        "start": arguments.column(start), "end": arguments.column(end), "fate": arguments.column(fate),
        "alive": items(alive),
    }  # fmt: skip
    found = [cmr.read(file, initial_age=age, **options) for file, age in zip(files, ages * len(files), strict=False)]
    return [data for each in found for data in (each if isinstance(each, list) else [each])]


def _reading(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `_read` in place of its first argument, the data."""
    reads = inspect.signature(_read).parameters

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        command(_read(**{name: given.pop(name) for name in reads}), **given)

    files, *options = reads.values()
    wrapper.__signature__ = inspect.Signature([files, *[*inspect.signature(command).parameters.values()][1:], *options])  # type: ignore[attr-defined]
    wrapper.__annotations__ = _read.__annotations__ | command.__annotations__
    return wrapper


def _version(asked: bool) -> None:
    if asked:
        print(f"cmrjax {cmr.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """Bayesian capture-mark-recapture. Try: cmrjax example swans"""


@app.command()
def example(name: Annotated[str, typer.Argument(help="swans or red-kites")], out: Out = None, seed: Seed = 1) -> None:
    """Fit an example: whooper swans on and off nature reserves, or dead recoveries of red kites."""
    from cmrjax.data import kites, swans

    if name not in ("swans", "red-kites"):
        raise unknown("example", name, ["swans", "red-kites"])
    folder.make(out)
    if name == "swans":
        print(swans.CREDIT)
        model = cmr.Multistate(
            phi="~ state:bins(Age, 0, 1, 2)", p="~ state:bins(Age, 1, 2):trap", psi="~ state:to:bins(Age, 0, 1, 2)"
        )
        folder.finish(cmr.fit(model, cmr.whooper_swans(), seed=seed), out)
    else:
        print(kites.CREDIT)
        priors = {"s[0]": arguments.prior("Beta(4.2, 2.8)")}
        recovery = cmr.Recovery(s="~ bins(Age, 0, 1, 2)", r="~ bins(Age, 0, 1)", priors=priors)
        folder.finish(cmr.fit(recovery, cmr.red_kites(), seed=seed), out)


@app.command()
@_reading
def fit(
    data: list[Any],
    model: Annotated[str, typer.Option(help=", ".join(arguments.MODELS) + ".")] = "cjs",
    formula: Annotated[
        list[str] | None, _option("A parameter's formula. Several for one fit every combination.", '"phi ~ time"')
    ] = None,
    prior: Annotated[list[str] | None, _option("A prior. Repeat for others.", '"phi=Beta(2,2)"')] = None,
    fixed: Annotated[list[str] | None, _option("A fixed value. Repeat for others.", '"p[3]=0"')] = None,
    link: Annotated[list[str] | None, _option("A parameter's link: probit or hazard.", "phi=hazard")] = None,
    impute: Annotated[list[str] | None, _option("The model of an incomplete covariate.", '"mass ~ sex"')] = None,
    option: Annotated[
        list[str] | None,
        _option(
            "A model's own, such as classes=2, conditional=true, period=35 or causes=shot:2,other:3.", "NAME=VALUE"
        ),
    ] = None,
    mle: Annotated[bool, typer.Option("--mle", help="Maximum likelihood, in place of sampling.")] = False,
    c_hat: Annotated[float | None, _option("With --mle and several models: rank them by QAICc.")] = None,
    chains: Annotated[int, typer.Option(help="The number of chains.")] = 4,
    draws: Annotated[int, typer.Option(help="Draws kept per chain.")] = 1000,
    warmup: Annotated[int | None, _option("Tuning iterations; by default as many as needed.")] = None,
    seed: Seed = None,
    device: Device = None,
    out: Out = None,
) -> None:
    """Fit a model to a file and print its estimates, or fit several and rank them."""
    options: dict[str, Any] = arguments.formulas(formula)
    varied = any(isinstance(each, list) for each in options.values())
    if c_hat is not None and not (varied and mle):
        raise InputError("--c-hat ranks a set of models by QAICc. Add --mle, and several --formula for one parameter.")
    options |= {name: arguments.option(name, text) for name, text in pairs("--option", option).items()}
    options |= {"priors": pairs("--prior", prior), "fixed": {k: value(v) for k, v in pairs("--fixed", fixed).items()}}
    options["links"] = pairs("--link", link)
    options["impute"] = {name: f"~ {text}" for name, text in pairs("--impute", impute, "~").items()}
    chosen = arguments.model(model, options, varied)
    folder.make(out)
    sampling: dict[str, Any] = {"chains": chains, "draws": draws, "warmup": warmup, "seed": seed, "device": device}
    found = cmr.mle(chosen, data) if mle else cmr.fit(chosen, data, **sampling)
    if varied:
        folder.finish_set(found, c_hat, out)
    else:
        folder.finish(found, out)


@app.command()
@_reading
def check(
    data: list[Any],
    by: Annotated[str | None, _option("Test within these groups; by default those of --groups.", "A,B")] = None,
    recoveries: Annotated[
        bool, typer.Option("--recoveries", help="The histories are marks and dead recoveries.")
    ] = False,
    details: Annotated[bool, typer.Option("--details", help="Give each test by occasion and state.")] = False,
) -> None:
    """Show what was read, its m-array, and its goodness of fit."""
    from cmrjax.output import numbers

    for each in data:
        print(each, end="\n\n")
        if isinstance(each, cmr.Histories):
            print("M-array", each.marray(recoveries=recoveries).to_frame().to_string(), sep="\n", end="\n\n")
    if recoveries or any(isinstance(each, cmr.MArray) and "recoveries" in each._traits for each in data):
        print(
            "The contingency tests are for live recaptures. For recoveries, see the predictive check in a fit's report."
        )
        return
    groups = items(by) or [name for name, own in data[0].covariates.items() if own.dtype == "category"]
    table = cmr.goodness_of_fit(data, by=groups or None, details=details)
    print("Goodness of fit", numbers.table(table.drop(columns="suggests")), sep="\n")
    for test, text in table.suggests[table.suggests != ""].items():
        print(f"{' '.join(test) if isinstance(test, tuple) else test}: {text}")


@app.command()
def sweep(
    study: Annotated[Path, typer.Argument(help="A TOML file with a [model] and [scenarios.NAME] tables.")],
    out: Annotated[Path | None, _option("A folder for the results. Run again to resume or extend.", "FOLDER")] = None,
    replicates: Annotated[int | None, _option("In place of the file's.")] = None,
    scheduler: Annotated[str | None, _option("The address of a Dask scheduler to run on.", "ADDRESS")] = None,
    device: Device = None,
) -> None:
    """Run a simulation study, and print its bias, RMSE and coverage."""
    given: dict[str, Any] = {"replicates": replicates, "device": device, "client": scheduler and _client(scheduler)}
    result = cmr.sweep(
        **arguments.study(study) | {name: each for name, each in given.items() if each is not None}, out=out
    )
    summary = result.summary()
    try:
        if out is not None:
            write_text(out / "summary.csv", csv_text(summary.reset_index()))
    finally:
        print(summary.round(4).to_string())


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install the cmrjax[dask] extra.") from None
    return Client(address)


def main() -> None:
    """Run a command. Bad input exits with status 2 and one message."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for labels that the terminal cannot show
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
        try:
            app(prog_name="cmrjax")
        except BrokenPipeError:
            sys.exit(1)
        except (InputError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
