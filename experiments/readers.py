"""How fast tables are read, and whether the form of the flume's file changes the wave speed found from it.

The file is data/Dingemans.csv of github.com/NumericalMathematics/DispersiveShallowWater.jl (MIT).
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import mgenkf_torch as mg

GAUGES = {"x1": 3.04, "x2": 9.44, "x3": 20.04, "x4": 26.04, "x5": 30.44, "x6": 37.04}
LINEAR_THEORY = 2.616
ORIGIN = "1994-03-15T10:00:00"


def long_form(wide, positions):
    table = wide.melt("time", var_name="sensor").sort_values("time", kind="stable")
    return table.assign(x=table["sensor"].map(positions))[["time", "sensor", "x", "value"]]


def probe_text(wide, positions, cell="{!r}"):
    header = [f"# Probe {index} ({x} 0 0)" for index, x in enumerate(positions.values())]
    rows = [f"{row[0]!r:>12} " + "  ".join(map(cell.format, row[1:])) for row in wide.to_numpy().tolist()]
    return "\n".join([*header, "#  Time", *rows, ""])


def forms(wide, positions, folder):
    """Saves a wide table in every form. Yields each form's name, source, sensor names and options."""
    names, clean, long = list(positions), wide.to_csv(index=False), long_form(wide, positions)
    header, *rows = clean.splitlines()
    moments = pd.Timestamp(ORIGIN) + pd.to_timedelta(wide["time"], unit="s").dt.round("ms")
    spreadsheet = wide.to_csv(index=False, sep=";", decimal=",")
    texts = {
        "clean": clean,
        "tabs": clean.replace(",", "\t"),
        "white space": "  " + clean.replace(",", "   "),
        "byte-order mark": clean.encode("utf-8-sig"),
        "UTF-16": clean.encode("utf-16"),
        "UTF-16 without a mark": clean.encode("utf-16-be"),
        "code page": f"Pegelstände, 20 °C\n{clean}".encode("cp1252"),
        "decimal commas": spreadsheet,
        "case and padding": "\n".join([header.upper().replace(",", " , "), *rows]),
        "title and units": "\n".join(["Flume, run 3", "", header, "s" + ",m" * len(names), *rows, ""]),
        "comments and blanks": "\n".join(["# levels", header, rows[0], "", "# paused, 1", ",,", *rows[1:], "", ""]),
        "commented header": "# " + clean.replace(",", " "),
        "CRLF": clean.replace("\n", "\r\n"),
        "Fortran": wide.to_csv(index=False, sep=" ", float_format="%.16E").replace("E", "D"),
        "unsorted and repeated": "\n".join([header, *rows[::-1], rows[1], ""]),
        "date-times": wide.assign(time=moments).to_csv(index=False),
        "day first": wide.assign(time=moments.dt.strftime("%d.%m.%Y %H:%M:%S.%f")).to_csv(index=False),
        "date-times in white space": wide.assign(time=moments).to_csv(index=False).replace(",", " "),
        "long": long.to_csv(index=False),
        "long, shuffled": long.sample(frac=1, random_state=0).to_csv(index=False, sep=";", decimal=","),
        "probes": probe_text(wide, positions),
        "vector probes": probe_text(wide, positions, "(7 {!r} 0)"),
    }
    for index, (name, text) in enumerate(texts.items()):
        path = Path(folder) / f"form{index}.txt"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        options = {"time_origin": ORIGIN} if name.startswith("da") else {}
        options |= {"component": "y"} if name == "vector probes" else {}
        yield name, path, list(range(len(names))) if "probes" in name else names, options
    coordinates = {"time": wide["time"].to_numpy(), "sensor": names, "x": ("sensor", list(positions.values()))}
    array = xr.DataArray(wide[names].to_numpy(), coordinates, ("time", "sensor"), name="level")
    array.to_netcdf(Path(folder) / "levels.nc")
    yield "NetCDF", Path(folder) / "levels.nc", names, {}
    yield "xarray", array.T, names, {}
    yield "pandas", wide.set_index("time"), names, {}
    yield "array", wide.to_numpy(), list(range(1, len(names) + 1)), {}


def wave_speed(source, names=("x1", "x2"), seed=0, **options):
    """The set-up of wave_flume.yaml: gauge 1 is the inlet, and gauge 2 is assimilated."""
    scheme = mg.advection("speed", left=mg.read_series(source, names[0], **options), right=mg.Outlet())
    fine, coarse = (mg.StencilModel(scheme, mg.Grid((3.04, 18.04), n), dt) for n, dt in ((128, 0.025), (16, 0.05)))
    prior = {"speed": mg.Parameter(2.3, 0.3, lower=1.0, upper=4.0, walk=1e-3)}
    estimator = mg.MGEnKF(fine, coarse, np.full(129, 0.8), parameters=prior, start_time=20, start=25, seed=seed)
    observations = mg.read_observations(source, columns={names[1]: GAUGES["x2"]}, std=0.004, **options)
    return mg.assimilate(estimator, observations, end_time=69).summary["parameters"]["speed"]["mean"]


def thinned(wide, seed):
    """Half of the rows, drawn at random, with 30% of their readings blanked: the inlet's too."""
    generator = np.random.default_rng(seed)
    table = wide[generator.random(len(wide)) < 0.5]
    return table.mask((generator.random(table.shape) < 0.3) & (table.columns != "time"))


def flume(path, folder):
    wide = pd.read_csv(path)
    for name, source, names, options in forms(wide, GAUGES, folder):
        print(f"{name:28}{wave_speed(source, names, **options):.12f} m/s", flush=True)
    errors = []
    for seed in range(10):
        thinned(wide, seed).to_csv(folder / "thinned.csv", index=False)
        errors.append(100 * (wave_speed(folder / "thinned.csv", seed=seed) / LINEAR_THEORY - 1))
    print(f"blanked and thinned, % from {LINEAR_THEORY}: {np.round(errors, 2)}", flush=True)


def _seconds(function, *arguments, **keywords):
    start = time.process_time()
    function(*arguments, **keywords)
    return time.process_time() - start


def speed(folder):
    """Processor time, the least of five calls that alternate with pandas."""
    path, generator = folder / "large.csv", np.random.default_rng(0)
    wide = pd.DataFrame(generator.normal(size=(10_000, 6)).round(6), columns=list(GAUGES))
    long = long_form(wide.assign(time=wide.index), GAUGES).drop(columns="time")
    cases = {
        "wide": (wide, GAUGES, {}),
        "wide, decimal commas": (wide, GAUGES, {"sep": ";", "decimal": ","}),
        "wide, 30% blank": (wide.mask(generator.random(wide.shape) < 0.3), GAUGES, {}),
        "wide, date-times": (wide, GAUGES, {"parse_dates": ["time"]}),
        "long": (long.drop(columns="sensor"), None, {}),
        "long, named sensors": (long, None, {}),
    }
    for name, (block, columns, dialect) in cases.items():
        separator, per_time = dialect.get("sep", ","), 1 if columns else len(GAUGES)
        header, *lines = block.to_csv(index=False, sep=separator).splitlines()
        options = {"columns": columns, "std": 0.1, "time_origin": ORIGIN if "parse_dates" in dialect else None}
        for rows in (100_000, 1_000_000):
            steps = np.arange(rows) // per_time
            times = ((np.datetime64(ORIGIN) + steps).astype(str) if options["time_origin"] else steps / 20).tolist()
            body = "".join(f"{times[row]}{separator}{lines[row % len(lines)]}\n" for row in range(rows))
            path.write_text(f"time{separator}{header}\n{body}".replace(".", dialect.get("decimal", ".")))
            pairs = [
                (_seconds(mg.read_observations, path, **options), _seconds(pd.read_csv, path, **dialect))
                for _ in range(5)
            ]
            ours, theirs = np.min(pairs, axis=0)
            print(f"{rows:>9,} rows, {name:22}{ours:.3f} s, {ours / theirs:.2f} x pandas.read_csv", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the path of Dingemans.csv")
    parser.add_argument("--only", choices=("speed", "flume"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.only != "flume":
            speed(Path(scratch))
        if arguments.only != "speed":
            flume(arguments.data, Path(scratch))
