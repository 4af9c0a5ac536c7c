"""Model functions that a spawned process can import without torch."""

import os

import numpy as np


class SolverError(Exception):
    """It cannot be rebuilt from its message alone, so it does not survive pickling."""

    def __init__(self, code, text):
        super().__init__(f"{text} (code {code})")


def decay(state, parameters, start, stop, member):
    if member == 1 and start == 2:
        raise SolverError(7, "no convergence")
    return state * np.exp(-parameters["rate"] * (stop - start)) + 1e-3 * member


def killed(state, parameters, start, stop):
    os._exit(1)
