"""A prior's samples from a file."""

from pathlib import Path

import numpy as np
import xarray as xr

from mgenkf_torch.errors import InputError, require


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
