"""The Burgers forecast as a hand-written C loop, the yardstick for the fused kernel."""

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

_SOURCE = """
#include <stdlib.h>
#include <string.h>

static void step(const double *restrict u, double *restrict next, long nodes, double convection, double diffusion) {
    for (long j = 1; j < nodes - 1; j++)
        next[j] = u[j] - convection * u[j] * (u[j + 1] - u[j - 1]) + diffusion * (u[j + 1] - 2 * u[j] + u[j - 1]);
    next[nodes - 1] = 4 * next[nodes - 2] - 6 * next[nodes - 3] + 4 * next[nodes - 4] - next[nodes - 5];
}

void forecast(const double *state, double *out, const double *amplitude, const double *wave,
              long members, long nodes, long steps, double convection, double diffusion) {
    double *work = malloc(2 * nodes * sizeof(double));
    for (long member = 0; member < members; member++) {
        double *u = work, *next = work + nodes;
        memcpy(u, state + member * nodes, nodes * sizeof(double));
        for (long k = 0; k < steps; k++) {
            step(u, next, nodes, convection, diffusion);
            next[0] = 1 + amplitude[member] * wave[k];
            double *old = u;
            u = next;
            next = old;
        }
        memcpy(out + member * nodes, u, nodes * sizeof(double));
    }
    free(work);
}
"""

Forecast = Callable[[np.ndarray, np.ndarray, int, float, float, float], np.ndarray]


def compiled_forecast() -> Forecast | None:
    """`forecast(state, amplitude, steps, dt, dx, viscosity)` from t = 0, or `None` without a C compiler."""
    compiler = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
    if compiler is None:
        return None
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        library = Path(folder) / "forecast.so"
        command = [compiler, "-O3", "-march=native", "-shared", "-fPIC", "-x", "c", "-", "-o", str(library)]
        if subprocess.run(command, input=_SOURCE, text=True, capture_output=True).returncode:
            return None
        function = ctypes.CDLL(str(library)).forecast
    function.argtypes = [ctypes.c_void_p] * 4 + [ctypes.c_long] * 3 + [ctypes.c_double] * 2

    def forecast(
        state: np.ndarray, amplitude: np.ndarray, steps: int, dt: float, dx: float, viscosity: float
    ) -> np.ndarray:
        out, wave = np.empty_like(state), np.sin(2 * np.pi * dt * np.arange(1, steps + 1))
        pointers = (array.ctypes.data for array in (state, out, amplitude, wave))
        function(*pointers, *state.shape, steps, dt / (2 * dx), viscosity * dt / dx**2)
        return out

    return forecast
