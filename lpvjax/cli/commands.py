"""The commands. A result goes to standard output, and all else to standard error."""

import contextlib
import dataclasses
import io
import os
import shlex
import sys
import warnings
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import lpvjax as lpv
from lpvjax.cli import options, outputs
from lpvjax.cli.each import identify_each_file
from lpvjax.cli.options import Log, in_seconds, read_log, records_of
from lpvjax.core.cache import keep_compiled_code
from lpvjax.core.errors import LPVError, LPVWarning, as_flags, warn
from lpvjax.core.files import write_atomically
from lpvjax.data.record import as_records
from lpvjax.models.forecast import has_band
from lpvjax.models.lpvss import check_state_space
from lpvjax.studies.systems import benchmark_system

Result = tuple[str, Mapping[str, object]]

_DEMO_SAMPLES = 2000
_DEMO_NOISE = 0.03


_PATH_OPTIONS = ("files", "validate", "model", "start", "output", "report")


def identify(arguments: Namespace) -> Result:
    if arguments.each:
        return identify_each_file(arguments)
    outputs.check(arguments)
    fitting = options.fitting(arguments)
    paths = [*arguments.files, *(arguments.validate or ())]
    count = len(arguments.files)
    logs = _read(arguments, paths, options.given(arguments, *"upy"))
    if isinstance(fitting.get("start"), lpv.LPVSS | lpv.SelfScheduled):
        fitting["start"] = in_seconds(fitting["start"], logs[0])
    return _fit(arguments, records_of(logs[:count]), records_of(logs[count:]), fitting, logs)


def validate(arguments: Namespace) -> Result:
    outputs.check(arguments)
    model = options.saved_model(arguments.model)
    logs = _read(arguments, arguments.files, options.columns(arguments, model, "upy"))
    model = in_seconds(model, logs[0])
    validation = _judge(arguments, model, records_of(logs), logs)
    document = {
        "model": outputs.of_model(model),
        "validation": outputs.of_validation(validation),
    }
    return str(validation), document


def update(arguments: Namespace) -> Result:
    outputs.check(arguments)
    model = options.model_in(arguments.model)
    if not isinstance(model, lpv.LPVSS):
        kind = type(model).__name__
        raise lpv.DataError(f"update takes an LPVSS, and {arguments.model} holds a {kind}.")
    logs = _read(arguments, arguments.files, options.columns(arguments, model, "upy"))
    records = records_of(logs)
    _say(arguments, f"Learning from {sum(map(len, records))} samples")
    result = lpv.update(
        check_state_space(in_seconds(model, logs[0])),
        records,
        progress=False if arguments.quiet else None,
        **options.given(arguments, "robust"),
    )
    lpv.save(result.model, arguments.output)
    _say(arguments, f"Wrote {arguments.output}")
    document = {"model": outputs.of_model(result.model), "update": outputs.of_update(result)}
    return str(result), document


def simulate(arguments: Namespace) -> Result:
    outputs.check(arguments)
    model = options.saved_model(arguments.model)
    if arguments.band and not has_band(model):
        raise lpv.DataError(
            f"{arguments.model} has no band. A model gets one from identify or update, if its free "
            "run is stable."
        )
    roles = options.columns(arguments, model, "up")
    log = read_log(arguments, arguments.file, roles, ny=model.ny)
    model = in_seconds(model, log)
    signals = log.signals
    runs = []
    records = model._records(log.records)
    for record in records:
        x0 = model.initial_state(record) if arguments.y else None
        runs.append(model.simulate(record.u, record.p, x0=x0))
    y = np.concat(runs)
    if not np.isfinite(y).all():
        raise lpv.LPVError("The simulation diverges, so there is no output to write.")

    time = signals.time
    dt = signals.dt or model.dt
    if time is None and dt is not None:
        time = dt * np.arange(len(y))
    document = {"model": outputs.of_model(model), "time": time, "y": y}
    names = list(model.y_names)
    table = y
    if arguments.band:
        low, _, high = np.concat([model.forecast(record) for record in records], axis=1)
        document |= {"low": low, "high": high}
        names += [f"{name}_{edge}" for edge in ("low", "high") for name in model.y_names]
        table = np.c_[table, low, high]
    if time is not None:
        names = ["time", *names]
        table = np.c_[time, table]
    if arguments.output is None:
        return outputs.as_text(names, table).removesuffix("\n"), document
    write_atomically(arguments.output, outputs.table(arguments.output, names, table))
    hint = ". --band adds its 95 % band" * (has_band(model) and not arguments.band)
    _say(arguments, f"Wrote {arguments.output}{hint}")
    return "", document


def export(arguments: Namespace) -> Result:
    outputs.check(arguments)
    model = options.saved_model(arguments.model)
    path = Path(arguments.output)
    model = model if arguments.at is None else _frozen(model, arguments.at)
    if outputs.ending(arguments.output) == ".c":
        lpv.export.to_c(model, path.parent, name=path.stem, **options.given(arguments, "precision"))
        written = f"{path.with_suffix('.h')} and {path.with_suffix('.c')}"
    elif arguments.precision:
        raise lpv.DataError("--precision is for C. A .mat file and an FMU are always in double.")
    elif outputs.ending(arguments.output) == ".fmu":
        lpv.export.to_fmu(model, path)
        written = arguments.output
    elif isinstance(model, lpv.SelfScheduled):
        raise lpv.DataError(
            "A .mat file cannot hold a learned schedule. Export to a .c file, or .fmu."
        )
    else:
        lpv.export.to_mat(model, path)
        written = arguments.output
    if model.dt is None:
        warn(
            "The model has no sample time, so the export counts time in samples. To give it one, "
            "identify it with --time or --dt."
        )
    _say(arguments, f"Wrote {written}")
    return "", {"model": outputs.of_model(model)}


def demo(arguments: Namespace) -> Result:
    outputs.check(arguments)
    true = benchmark_system()
    rng = np.random.default_rng(0)

    def measure() -> lpv.Data:
        u, p = (rng.uniform(-1, 1, (_DEMO_SAMPLES, width)) for width in (true.nu, true.np))
        e = rng.normal(scale=_DEMO_NOISE, size=(_DEMO_SAMPLES, true.ny))
        return lpv.Data(u=u, p=p, y=true.simulate(u, p, e=e))

    _say(arguments, "Generating two noisy records of a known system: one to fit, one to judge on")
    return _fit(arguments, [measure()], [measure()], {"nx": true.nx})


def _read(arguments: Namespace, paths: list[str], columns: dict[str, Any]) -> list[Log]:
    logs = [read_log(arguments, path, columns) for path in paths]
    as_records([log.records[0] for log in logs])
    return logs


def _frozen(model: options.Model, p: list[float]) -> lpv.LPVSS:
    if isinstance(model, lpv.SelfScheduled):
        model = model.lpvss
        if len(p) != model.np:
            raise lpv.DataError(f"--at takes a value for each of {', '.join(model.p_names)}.")
        warn(
            "This model's p moves with its state, so the model with p held still is not its "
            "linearisation there."
        )
    frozen = model.frozen(p)
    for message in model._extrapolation(np.array([p])):
        warn(message)
    return frozen


def _fit(
    arguments: Namespace,
    training: list[lpv.Data],
    fresh: list[lpv.Data],
    fitting: dict[str, Any],
    logs: Sequence[Log] = (),
) -> Result:
    _say(arguments, f"Fitting {sum(map(len, training))} samples")
    fit = lpv.fit_self_scheduled if options.given(arguments, "self_scheduled") else lpv.identify
    result = fit(training, progress=False if arguments.quiet else None, **fitting)
    # The model is saved first, so that nothing that fails later can lose it.
    if arguments.output:
        _say(arguments, "Finding the model's band")
        lpv.save(result.model, arguments.output)
        _say(arguments, f"Wrote {arguments.output}")
    validation = _judge(arguments, result.model, fresh or training, logs, result)
    heading = "Validation" if fresh else "Check on the training data (--validate is a harder test)"
    summary = result._summary() if isinstance(result, lpv.Identification) else str(result)
    return f"{summary}\n\n{heading}\n{'-' * len(heading)}\n{validation}", {
        "model": outputs.of_model(result.model),
        "identification": outputs.of_identification(result),
        "validation": outputs.of_validation(validation) | {"on_training_data": not fresh},
    }


def _judge(
    arguments: Namespace,
    model: options.Model,
    records: list[lpv.Data],
    logs: Sequence[Log],
    result: lpv.Identification | lpv.SelfScheduledFit | None = None,
) -> lpv.Validation:
    _say(arguments, f"Judging the model on {sum(map(len, records))} samples")
    validation = lpv.validate(
        model, records, **options.given(arguments, "horizon", "lags", "robust")
    )
    notes = dict.fromkeys(note for log in logs for note in log.notes)
    validation = dataclasses.replace(validation, warnings=(*notes, *validation.warnings))
    if arguments.report:
        _say(arguments, "Drawing the report")
        doubts = tuple(_without_folders(arguments, text) for text in validation.warnings)
        lpv.plots.report(
            dataclasses.replace(validation, warnings=doubts),
            arguments.report,
            identification=result,
            source=_source(arguments),
            warnings=[_without_folders(arguments, text) for text in arguments.warnings],
            progress=False if arguments.quiet else None,
        )
        _say(arguments, f"Wrote {arguments.report}")
    return validation


def _source(arguments: Namespace) -> dict[str, str]:
    """What the report says of the files and the command."""
    files = {}
    if arguments.command == "identify":
        files = {"Fitted to": arguments.files, "Judged on": arguments.validate or arguments.files}
    elif arguments.command == "validate":
        files = {"Model": [arguments.model], "Judged on": arguments.files}
    facts = {label: ", ".join(paths) for label, paths in files.items()}
    facts = {label: _without_folders(arguments, text) for label, text in facts.items()}
    words = [_without_folders(arguments, word) for word in arguments.words]
    return facts | {"Command": shlex.join(words)}


def _without_folders(arguments: Namespace, text: str) -> str:
    """With only the name of each file that the command has. A report is passed around."""
    given = [getattr(arguments, name, None) or [] for name in _PATH_OPTIONS]
    paths = [path for each in given for path in ([each] if isinstance(each, str) else each)]
    forms = {form for path in paths for form in (path, str(Path(path).expanduser()))}
    for path in sorted(forms, key=len, reverse=True):
        text = text.replace(path, Path(path).name)
    return text


def _say(arguments: Namespace, progress: str) -> None:
    if not arguments.quiet:
        print(progress, file=sys.stderr, flush=True)


_COMMANDS = {
    "identify": identify,
    "validate": validate,
    "update": update,
    "simulate": simulate,
    "export": export,
    "demo": demo,
}


def run(arguments: Namespace) -> int:
    """The exit status: 0 if the work was done, however good the model, and 1 if not all was."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    doubts: list[str] = []
    arguments.warnings = doubts  # a report lists those that came before it

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in doubts:
            doubts.append(str(message))
            print(f"lpvjax: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings(action="always", category=LPVWarning), as_flags():
        warnings.showwarning = show
        _use_cache(not arguments.no_cache)
        try:
            text, document = _COMMANDS[arguments.command](arguments)
            status = int(bool(document.get("failed")))
        except (LPVError, MemoryError) as error:
            message = str(error) or "There is not enough memory."
            print(f"lpvjax: error: {message}", file=sys.stderr)
            text = ""
            document = {"error": message}
            status = 1
    if arguments.json:
        text = outputs.as_json({**document, "warnings": doubts})
    try:
        print(text, end="\n" if text else "", flush=True)
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would flush again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return status


def _use_cache(wanted: bool) -> None:
    """A folder that cannot be written is no reason to stop."""
    jax.config.update("jax_enable_compilation_cache", False)
    if wanted:
        with contextlib.suppress(LPVError):
            keep_compiled_code()
