"""The `mgenkf` command. Heavy imports wait until a subcommand needs them, so `--help` is instant."""

import argparse
import io
import shlex
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mgenkf_torch as mg
from mgenkf_torch.errors import InputError, MGEnKFError, require
from mgenkf_torch.presets import preset_paths


def _assignments(texts: Sequence[str], flag: str) -> dict[str, Any]:
    from mgenkf_torch.config.yaml_text import parse_yaml

    values = {}
    for text in texts:
        key, equals, value = text.partition("=")
        require(equals and key.strip(), f"{flag} {text} has no value; write {flag} key=value")
        require(key.strip() not in values, f"{flag} {key} is given twice; keep one")
        values[key.strip()] = parse_yaml(value, f"{flag} {key}")
    return values


def _overrides(arguments: argparse.Namespace) -> dict[str, Any]:
    overrides = _assignments(arguments.set, "--set")
    if getattr(arguments, "seed", None) is not None:
        require("seed" not in overrides, "the seed is given twice; keep --seed or --set seed")
        overrides["seed"] = arguments.seed
    return overrides


def _resuming(arguments: argparse.Namespace) -> bool:
    if arguments.resume is None:
        require(arguments.experiment and arguments.out, "give an experiment and --out DIR, or --resume DIR")
    else:
        alone = not (arguments.experiment or arguments.out or arguments.overwrite)
        require(alone, "--resume DIR takes its experiment from DIR; drop the experiment, --out and --overwrite")
    return arguments.resume is not None


def _train(arguments: argparse.Namespace) -> None:
    resuming = _resuming(arguments)
    from mgenkf_torch.training.command import resume_training, train

    if resuming:
        card = resume_training(arguments.resume, _overrides(arguments))
    else:
        card = train(arguments.experiment, _overrides(arguments), arguments.out, arguments.overwrite)
    if card:
        print(card)


def _print_result(summary: dict[str, Any], out: Path) -> None:
    from mgenkf_torch.report.console import print_summary

    print_summary(summary)
    print(_where(out))


def _where(out: Path) -> str:
    return f"Results are in {out}" + f"; open {out / 'report.html'} in a browser" * (out / "report.html").exists()


def _run(arguments: argparse.Namespace) -> None:
    out, overrides = arguments.resume or arguments.out, _overrides(arguments)
    if _resuming(arguments):
        result = mg.resume(out, overrides, progress=True)
    else:
        result = mg.run(arguments.experiment, overrides, out=out, overwrite=arguments.overwrite, progress=True)
    _print_result(result.summary, out)


def _calibrate(arguments: argparse.Namespace) -> None:
    resuming, out = _resuming(arguments), arguments.resume or arguments.out
    options = {"out": out, "overwrite": arguments.overwrite, "resume": resuming, "progress": True}
    _print_result(mg.calibrate(arguments.experiment, _overrides(arguments), **options).summary, out)


def _sweep(arguments: argparse.Namespace) -> None:
    resuming = _resuming(arguments)
    from mgenkf_torch.report.console import print_table
    from mgenkf_torch.sweeps.gather import sweep_table
    from mgenkf_torch.sweeps.sweep import carry_out, plan_of

    if resuming:
        unchanged = not (arguments.over or arguments.seeds or arguments.calibrate or _overrides(arguments))
        require(unchanged, "a sweep resumes as it was planned; drop --over, --seeds, --seed, --calibrate and --set")
        plan = None
    else:
        over = _assignments([_as_list(text) for text in arguments.over], "--over")
        seeds = _assignments([f"seeds={arguments.seeds or 1}"], "--seeds")["seeds"]
        require(isinstance(seeds, int | list), f"--seeds is {arguments.seeds}; give a count, or a list such as [3,5,8]")
        plan = plan_of(arguments.experiment, over, seeds, _overrides(arguments), arguments.calibrate)
    out = arguments.resume or arguments.out
    dataset, leads = carry_out(plan, out, arguments.overwrite, arguments.batch, progress=True)
    if leads:
        print_table(*sweep_table(dataset))
        print(f"Results are in {out}")
        if (dataset["failure"] != "").all():
            raise MGEnKFError("every run failed; the warnings above give the causes")


def _as_list(assignment: str) -> str:
    key, equals, values = assignment.partition("=")
    return f"{key}=[{values}]" if equals and not values.startswith("[") else assignment


def _bench(arguments: argparse.Namespace) -> None:
    from mgenkf_torch.bench.suite import run_benchmarks

    run_benchmarks(arguments.names, arguments.device, arguments.quick)


def _check(arguments: argparse.Namespace) -> None:
    from mgenkf_torch.runs.check import check

    check(arguments.file, _overrides(arguments))


def _forecast(arguments: argparse.Namespace) -> None:
    out = arguments.out or arguments.directory / "forecast"
    summary = mg.forecast(
        arguments.directory, arguments.until, overrides=_overrides(arguments), out=out, overwrite=arguments.overwrite
    ).summary
    print(f"Forecast to t = {summary['end_time']:g}, where the spread is {summary['spread']:.4g}. {_where(out)}")


def _predict(arguments: argparse.Namespace) -> None:
    out = arguments.out or arguments.directory / "prediction"
    options = {name: getattr(arguments, name) for name in ("until", "members", "fine_runs", "seed", "overwrite")}
    overrides = _assignments(arguments.set, "--set")
    summary = mg.predict(arguments.directory, arguments.experiment, overrides, out=out, **options).summary
    from mgenkf_torch.report.console import print_table
    from mgenkf_torch.report.prediction_result import score_tables, verdict

    for table in score_tables(summary):
        print_table(*table)
    print(*verdict(summary["scores"])[:2])
    print(_where(out))


def _export(arguments: argparse.Namespace) -> None:
    series = mg.export(arguments.directory, arguments.out, overwrite=arguments.overwrite)
    print(f"Open in ParaView: {', '.join(map(str, series))}")


def _report(arguments: argparse.Namespace) -> None:
    out = arguments.out
    free = out is None or arguments.overwrite or not (out / "report.html" if out.is_dir() else out).exists()
    require(free, f"{out} is taken; choose another --out, or pass --overwrite")
    print(f"Open in a browser: {mg.Result.load(arguments.directory).report(out or arguments.directory)}")


def _init(arguments: argparse.Namespace) -> None:
    presets, source = preset_paths(), arguments.source
    path = arguments.out or Path(f"{source if source in presets else Path(source).resolve().name}.yaml")
    if source in presets:
        content, command = presets[source].read_bytes(), "run"
    else:
        from mgenkf_torch.runs.from_case import experiment_of

        require(Path(source).is_dir(), f"'{source}' is neither a case's folder nor a preset: {', '.join(presets)}")
        text, command = experiment_of(Path(source), path.parent)
        content = text.encode()
    require(arguments.overwrite or not path.exists(), f"{path} exists; choose another --out, or pass --overwrite")
    path.write_bytes(content)
    print(f"Wrote {path}. Edit it, then: mgenkf {command} {shlex.quote(str(path))} --out DIR")
    if source in presets and Path(source, "system").is_dir():
        print(f"That is the preset. For the OpenFOAM case of that name, give ./{source}")


def _parser() -> argparse.ArgumentParser:
    presets = list(preset_paths())
    parser = argparse.ArgumentParser(prog="mgenkf", description="The Multigrid Ensemble Kalman Filter.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, action: Any, purpose: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=purpose, description=purpose)
        subparser.set_defaults(action=action)
        return subparser

    def experiment_command(name: str, action: Any, purpose: str) -> argparse.ArgumentParser:
        subparser = command(name, action, purpose)
        subparser.add_argument("experiment", nargs="?", help=f"an experiment file, or a preset: {', '.join(presets)}")
        subparser.add_argument("--out", type=Path, metavar="DIR", help="where the results go")
        subparser.add_argument("--seed", type=int, metavar="N")
        subparser.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help="override a key; repeatable"
        )
        subparser.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
        subparser.add_argument("--resume", type=Path, metavar="DIR", help="go on from where DIR stopped")
        return subparser

    experiment_command("run", _run, "run one experiment")
    experiment_command("calibrate", _calibrate, "estimate parameters and fields from the whole record at once")
    experiment_command("train", _train, "train a correction offline")

    sweep = experiment_command("sweep", _sweep, "run every combination of some settings, for several seeds")
    sweep.add_argument("--over", action="append", default=[], metavar="KEY=A,B,...", help="values of a key; repeatable")
    sweep.add_argument("--calibrate", action="store_true", help="each run is a calibration")
    sweep.add_argument("--seeds", metavar="COUNT", help="how many seeds, from --seed on; or a list such as [3,5,8]")
    sweep.add_argument(
        "--batch", type=int, metavar="N", help="runs that advance together (default: by memory and cores)"
    )

    bench = command("bench", _bench, "measure speed as ratios to baselines")
    bench.add_argument(
        "names", nargs="*", metavar="NAME", help="kernel, burgers, dapper, flow, scaling, overheads, sweep"
    )
    bench.add_argument("--device", default="auto")
    bench.add_argument("--quick", action="store_true", help="shorter runs, rougher figures")

    check = command("check", _check, "say what is understood of an experiment or a file of readings")
    check.add_argument("file", metavar="FILE", help="an experiment file (.yaml), a preset, or readings")
    check.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a key, or a reader's option")

    predict = command("predict", _predict, "run a result's posterior on a new case or into the future, and score it")
    predict.add_argument("directory", type=Path, metavar="DIR", help="of a run or a calibration")
    predict.add_argument("experiment", nargs="?", help="a new case; default: the experiment in DIR goes on")
    predict.add_argument("--until", type=float, metavar="TIME", help="default: the last reading, or a tenth further")
    predict.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="override a key; repeatable")
    predict.add_argument("--members", type=int, metavar="N", help="default: the result's, or 200 of a cheap model")
    predict.add_argument("--fine-runs", type=int, metavar="N", help="with two grids (default: 6)")
    predict.add_argument("--seed", type=int, default=0, metavar="N", help="of the members that are drawn")
    predict.add_argument("--out", type=Path, metavar="DIR", help="default: DIR/prediction")
    predict.add_argument("--overwrite", action="store_true")

    forecast = command("forecast", _forecast, "let a run's filter go on without observations, with its one fine run")
    forecast.add_argument("directory", type=Path, metavar="DIR")
    forecast.add_argument("--until", type=float, metavar="TIME", help="default: a tenth of the run further")
    forecast.add_argument("--out", type=Path, metavar="DIR", help="default: DIR/forecast")
    forecast.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a moved file, or the device")
    forecast.add_argument("--overwrite", action="store_true")

    export = command("export", _export, "write a run's fields as VTK time series, for ParaView")
    export.add_argument("directory", type=Path, metavar="DIR")
    export.add_argument("--out", type=Path, metavar="DIR", help="default: DIR/vtk")
    export.add_argument("--overwrite", action="store_true", help="replace an earlier export")

    report = command("report", _report, "write one page about a run, a calibration, a prediction or a forecast")
    report.add_argument("directory", type=Path, metavar="DIR")
    report.add_argument("--out", type=Path, metavar="FILE", help="default: DIR/report.html, which is replaced")
    report.add_argument("--overwrite", action="store_true", help="replace FILE")

    init = command("init", _init, "write an experiment file, from a preset or an OpenFOAM case")
    init.add_argument("source", metavar="NAME", help=f"the folder of a case, or a preset: {', '.join(presets)}")
    init.add_argument("--out", type=Path, metavar="FILE", help="default: NAME.yaml")
    init.add_argument("--overwrite", action="store_true")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Exit codes: 0 done, 1 the run failed, 2 bad input, 128 + the signal if interrupted."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Without a UTF-8 locale, a Greek letter must not end the command.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"mgenkf: warning: {message}", file=sys.stderr)
        try:
            arguments.action(arguments)
        except (MGEnKFError, OSError) as error:
            print(f"mgenkf: error: {' '.join(str(error).split())}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
        except KeyboardInterrupt as interrupt:
            print(f"mgenkf: {str(interrupt) or 'interrupted'}", file=sys.stderr)
            return getattr(interrupt, "exit_code", 130)
    return 0
