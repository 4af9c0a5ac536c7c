"""Builds the priors that a config describes, and the true fields of a twin."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mgenkf_torch.config.imports import imported
from mgenkf_torch.config.schema import Config, ParameterConfig
from mgenkf_torch.errors import InputError, require
from mgenkf_torch.laws.learned import load_law
from mgenkf_torch.priors.distributions import LogNormal, LogUniform, Normal, Prior, Samples, Uniform
from mgenkf_torch.priors.fields import RandomField
from mgenkf_torch.priors.laws import Law
from mgenkf_torch.priors.parameters import Parameter, centre_of

_KINDS: dict[str, Any] = {"normal": Normal, "log-normal": LogNormal, "uniform": Uniform, "log-uniform": LogUniform}


def per_experiment(values: Sequence[Any]) -> Any:
    """A lone experiment has no batch axis."""
    return values[0] if len(values) == 1 else list(values)


def read_samples(path: Path, name: str) -> np.ndarray:
    """An array in a `.npy` file, or the posterior of `name` in a calibration's `results.nc`."""
    require(path.suffix.lower() in (".npy", ".nc"), f"{path} is no file of samples; give a .npy file or a results.nc")
    try:
        if path.suffix.lower() == ".npy":
            return np.load(path, allow_pickle=False)
        with xr.open_dataset(path, engine="netcdf4") as dataset:
            field = dataset.get(f"field_samples_{name}")
            return (dataset["parameter_samples"].sel(parameter=name) if field is None else field).values
    except KeyError:
        raise InputError(f"{path} holds no samples of '{name}'; give the results of a calibration of it") from None
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read the samples in {path} ({error}); check the file") from None


def _law(name: str, section: ParameterConfig) -> Any:
    if section.function:
        function = imported(section.function, "function")
        require(callable(function), f"{section.function} is no function; name one")
        return function
    if section.file:
        learned = load_law(section.file, name)
        return learned if section.prior == "known" else learned.as_prior()
    fixed = {tuple(point): value for *point, value in section.fixed or ()}
    return Law(**section.model_dump(exclude={"prior", "fixed"}, exclude_defaults=True), fixed=fixed)


def _prior(name: str, sections: Sequence[ParameterConfig]) -> Parameter | Prior:
    section = sections[0]
    if section.is_law:
        return _law(name, section)
    if section.is_plain:
        varying = {key: per_experiment([getattr(each, key) for each in sections]) for key in ("mean", "std", "walk")}
        return Parameter(**varying, **section.model_dump(include={"lower", "upper"}, exclude_none=True))
    if section.prior == "samples":
        prior: Prior = Samples(read_samples(Path(section.file), name) if section.file else np.array(section.values))
    else:
        arguments = section.model_dump(include={"mean", "std", "lower", "upper"}, exclude_none=True)
        prior = _KINDS[section.prior or "normal"](**arguments)
    assert not isinstance(section.length, list)
    return prior if section.length is None else RandomField(prior, section.length, section.along, section.cells)


def parameters_of(configs: Sequence[Config]) -> dict[str, Parameter | Prior]:
    parameters = {}
    for name in configs[0].parameters:
        try:
            parameters[name] = _prior(name, [each.parameters[name] for each in configs])
        except InputError as error:
            raise InputError(f"parameters.{name}: {error}") from None
    return parameters


def centres_of(config: Config) -> dict[str, float]:
    """A typical value of each parameter but the known laws."""
    return {name: centre_of(prior) for name, prior in parameters_of([config]).items() if not callable(prior)}


def truth_of(configs: Sequence[Config]) -> dict[str, Any]:
    """Numbers; and for fields, functions or priors to draw from. A law's is a function, and a known one its own."""
    config = configs[0]
    truth = {name: _law(name, each) for name, each in config.parameters.items() if each.prior == "known"}
    for name, given in config.truth.items():
        require(name in config.parameters, f"unknown key truth.{name}; parameters are: {', '.join(config.parameters)}")
        require(not config.parameters[name].is_law or ":" in str(given), f"truth.{name} is a law's; give file.py:name")
        if not isinstance(given, str):
            truth[name] = per_experiment([each.truth[name] for each in configs])
            continue
        drawn = given == "prior" and config.twin is not None and config.parameters[name].length is not None
        require(
            drawn or (":" in given and not config.parameters[name].is_plain),
            f"truth.{name} is '{given}'; give a number, or for a field file.py:name, or in a twin the word prior",
        )
        truth[name] = parameters_of([config])[name] if drawn else imported(given, f"truth.{name}")
    return truth
