"""The Burgers twin experiment in plain vectorised NumPy: a baseline that shares no code with the library."""

import numpy as np

_VISCOSITY, _CFL, _INTERVAL, _RATIO, _MEMBERS, _NOISE = 0.005, 0.025, 1 / 16, 8, 100, 0.02
_SENSORS = slice(24, 33)


def advance(u: np.ndarray, amplitude: np.ndarray, start: float, psi: np.ndarray | None = None) -> np.ndarray:
    """One observation interval for `u[member, node]`; `psi[member]` holds five α, then five γ coefficients."""
    dx = 10 / (u.shape[1] - 1)
    dt = _CFL * dx
    diffusion, gamma = np.array(_VISCOSITY * dt / dx**2), None
    if psi is not None:
        basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, u.shape[1])[1:-1], 4).T
        diffusion, gamma = diffusion * (1 + psi[:, :5] @ basis), psi[:, 5:] @ basis
    for step in range(1, round(_INTERVAL / dt) + 1):
        west, centre, east = u[:, :-2], u[:, 1:-1], u[:, 2:]
        new = np.empty_like(u)
        new[:, 1:-1] = centre - dt / (2 * dx) * centre * (east - west) + diffusion * (east - 2 * centre + west)
        if gamma is not None:
            far_west = np.concatenate([3 * u[:, :1] - 3 * u[:, 1:2] + u[:, 2:3], u[:, :-3]], 1)
            new[:, 1:-1] += gamma * (east - 3 * centre + 3 * west - far_west)
        new[:, 0] = 1 + amplitude * np.sin(2 * np.pi * (start + step * dt))
        new[:, -1] = 4 * new[:, -2] - 6 * new[:, -3] + 4 * new[:, -4] - new[:, -5]
        u = new
    return u


def _gain(values: np.ndarray, predicted: np.ndarray, std: float) -> np.ndarray:
    anomalies = predicted - predicted.mean(0)
    covariance = anomalies.T @ anomalies + (_MEMBERS - 1) * std**2 * np.eye(predicted.shape[1])
    return np.linalg.solve(covariance, anomalies.T @ (values - values.mean(0)))


def run(end_time: float, outer_start: float, inner_loop: bool, seed: int = 0) -> float:
    """Returns the final amplitude. The inner loop is the paper's, with crude limits to keep it stable."""
    random = np.random.default_rng(seed)
    truth, fine, ensemble = np.ones((1, 641)), np.ones((1, 641)), np.ones((_MEMBERS, 81))
    theta = random.normal(0.15, 0.025, (_MEMBERS, 1))
    psi = np.abs(random.normal(0, 3e-4, (_MEMBERS, 10))) * [1, 1, 1, 1, 1, 1, 0, 0, 0, 0] if inner_loop else None
    x_fine, x_coarse = np.linspace(0, 10, 641), np.linspace(0, 10, 81)
    for cycle in range(-320, round(end_time / _INTERVAL)):
        time = cycle * _INTERVAL
        truth = advance(truth, np.array(0.2), time)
        if cycle < 0:
            continue
        fine = advance(fine, theta.mean(0), time)
        restricted = fine[0, ::_RATIO]
        first = forecast = advance(ensemble, theta[:, 0], time, psi)
        if time + _INTERVAL >= outer_start:
            observed = truth[0, ::_RATIO][_SENSORS] + random.normal(0, _NOISE, 9)
            perturbed = observed + random.normal(0, _NOISE, (_MEMBERS, 9))
            theta = theta + (perturbed - first[:, _SENSORS]) @ _gain(theta, first[:, _SENSORS], _NOISE)
            forecast = advance(ensemble, theta[:, 0], time, psi)
            gain = _gain(forecast, forecast[:, _SENSORS], _NOISE)
            forecast = forecast + (perturbed - forecast[:, _SENSORS]) @ gain
            fine = fine + np.interp(x_fine, x_coarse, (observed - restricted[_SENSORS]) @ gain)
            theta = theta + random.normal(0, 1e-5, theta.shape)
        if psi is not None and cycle % 10 == 0:
            step = (restricted + random.normal(0, 1e-4, first.shape) - first) @ _gain(psi, first, 1e-4)
            psi = psi + step * min(1, 1e-3 / np.abs(step).max()) + random.normal(0, 1e-5, psi.shape)
            psi[:, :5], psi[:, 5], psi[:, 6:] = psi[:, :5].clip(-0.6, 0.2), psi[:, 5].clip(0, 0.01), 0
        ensemble = forecast
    return float(theta.mean())
