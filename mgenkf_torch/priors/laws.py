"""The prior of an unknown function: from independent normal scores to weights that keep its constraints."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.polynomial import legendre
from scipy.special import comb, ndtri
from torch import Tensor

from mgenkf_torch.arrays import as_array
from mgenkf_torch.errors import require, require_choice, require_positive
from mgenkf_torch.numerics.laws import Form, LawMembers, Network, Polynomial
from mgenkf_torch.priors.distributions import LogNormal, Normal, Prior

_MOST_WEIGHTS, _MOST_TERMS = 4096, 64
# Each mode costs a member. Beyond those that hold most of the variance, faint ones serve precise readings.
_LEAST_VARIANCE, _USUAL_MODES, _FAINTEST = 0.99, 48, 1e-6
# A hidden unit rises over about one length.
_STEEPNESS = 2
_DRAWS, _POINTS_AT_ONCE = 2048, 128


class Law(Prior):
    """An unknown function of one to three quantities, over `ranges`: `(low, high)`, or `{name: (low, high), ...}`.

    Its values are about `mean` ± `std`, and alike over a `length` of each input (default: a third of its range).
    `form` is "legendre" or "neural", and `size` the terms for each input, or the hidden units. Every member is
    `positive` if asked, `monotone` ("increasing" or "decreasing") in the first input, and has the `fixed` values
    `{point: value}`. Beyond its ranges it keeps the value at their edge.
    """

    def __init__(
        self,
        ranges: Any,
        mean: float,
        std: float,
        *,
        length: float | Sequence[float] | None = None,
        form: str = "legendre",
        size: int | None = None,
        positive: bool = False,
        monotone: str | None = None,
        fixed: Mapping[Any, float] | None = None,
    ) -> None:
        ends = np.atleast_2d(as_array(list(ranges.values()) if isinstance(ranges, Mapping) else ranges))
        require(
            ends.shape[1:] == (2,) and 1 <= len(ends) <= 3 and np.isfinite(ends).all() and (np.diff(ends) > 0).all(),
            f"a law's ranges are {ranges!r:.60}; give (low, high), or such a pair for each of up to three inputs",
        )
        self.inputs = list(ranges if isinstance(ranges, Mapping) else "uvw"[: len(ends)])
        require(
            all(isinstance(name, str) and name.isidentifier() for name in self.inputs),
            f"a law's inputs are named {self.inputs}; use letters, digits and underscores",
        )
        widths = ends[:, 1] - ends[:, 0]
        lengths = widths / 3 if length is None else as_array(length)
        require(
            lengths.shape in ((), widths.shape) and (np.isfinite(lengths) & (lengths > 0)).all(),
            f"a law's length is {length!r:.60}; give a positive number, or one for each input",
        )
        require_choice("a law's form", form, ("legendre", "neural"))
        require_choice("monotone, unless it is None,", monotone or "increasing", ("increasing", "decreasing"))
        require(size is None or (isinstance(size, int) and size >= 2), f"a law's size is {size!r}; give 2 or more")
        require(math.isfinite(mean), f"a law's mean is {mean}; give a finite one")
        require_positive("a law's std", std)
        require(mean > 0 or not positive, f"a positive law's mean is {mean:g}; give one above zero")
        self.mean, self.std, self._ends = float(mean), float(std), ends
        self._spread = math.sqrt(math.log1p((std / mean) ** 2)) if positive else self.std
        self._level = math.log(mean) - self._spread**2 / 2 if positive else self.mean
        self._sign = {None: 0, "increasing": 1, "decreasing": -1}[monotone or None]
        self._lengths = 2 * lengths / widths
        self._fix({} if fixed is None else fixed, positive)
        self.settings: dict[str, Any] = {
            "ranges": dict(zip(self.inputs, ends.tolist(), strict=True)),
            "mean": self.mean,
            "std": self.std,
        }
        self.settings |= {"length": lengths.tolist(), "form": form, "size": size, "positive": bool(positive)}
        self.settings |= {
            "monotone": monotone,
            "fixed": [[*as_array(point).ravel().tolist(), float(value)] for point, value in (fixed or {}).items()],
        }
        self.form = self._form(form, size, bool(positive))
        self._lay_out_units() if form == "neural" else self._lay_out_series()
        if len(self._points) and not self._sign:
            self._condition()
        self.learned: tuple[Tensor, Tensor] | None = None
        """The mean of the scores and a root of their covariance, if an earlier run has narrowed them."""

    def __repr__(self) -> str:
        stated = (f"{key}={value!r}" for key, value in self.settings.items() if value or key == "mean")
        return f"Law({', '.join(stated)})"

    def _fix(self, fixed: Mapping[Any, float], positive: bool) -> None:
        require(isinstance(fixed, Mapping), f"a law's fixed values are {fixed!r:.60}; give {{point: value}}")
        (low, high), points = self._ends.T, [as_array(point).ravel() for point in fixed]
        for point, value in zip(points, fixed.values(), strict=True):
            require(
                point.shape == low.shape and ((low <= point) & (point <= high)).all() and math.isfinite(value),
                f"a law is fixed to {value} at {point.tolist()}; give a finite value, at a point within its ranges",
            )
            require(
                value > 0 or not positive,
                f"a positive law cannot be {value:g} anywhere; drop positive, or multiply the law by a known factor",
            )
        self._points = torch.tensor((2 * np.reshape(points, (-1, len(low))) - low - high) / (high - low))
        values = torch.tensor(list(fixed.values()), dtype=torch.float64)
        self._values = values.log() if positive else values
        if self._sign and len(points) > 1:
            # Scaled to two values that lie close, some members would be absurd elsewhere.
            at_ends = sorted(point.tolist() for point in points) == [low.tolist(), high.tolist()] and len(low) == 1
            require(
                at_ends and self._points.diff(dim=0) * self._values.diff() * self._sign > 0,
                "a monotone law takes one fixed value, or with one input those at both ends of its range, "
                "in the law's direction; change or drop one",
            )

    def _form(self, form: str, size: int | None, positive: bool) -> Form:
        ranges, spans = tuple(map(tuple, self._ends.tolist())), (2 / self._lengths).tolist()
        if form == "neural":
            sizes = [size or 3 + math.ceil(3 * math.prod(max(1, each) for each in spans) - 1e-9)]
        else:
            sizes = [size or 3 + math.ceil(2 * each - 1e-9) for each in spans]
            # Rising Bernstein coefficients give only the gentler of the rising polynomials of their degree.
            sizes[0] *= 2 if self._sign and not size else 1
        require(
            sizes[0] * (2 + len(ranges)) <= _MOST_WEIGHTS
            if form == "neural"
            else math.prod(sizes) <= _MOST_WEIGHTS and max(sizes) <= _MOST_TERMS,
            f"the law would have {' by '.join(map(str, sizes))} terms; give a greater length, or a smaller size",
        )
        require(len(self._points) < math.prod(sizes), "the law has too few terms for its fixed values; raise its size")
        return (Network if form == "neural" else Polynomial)(ranges, tuple(sizes), positive)

    def _lay_out_series(self) -> None:
        """A Gaussian process, by its modes. For a monotone law, one for its level and one for its slope."""
        axes = [_modes(size, length) for size, length in zip(self.form.sizes, self._lengths, strict=True)]
        if not self._sign:
            self._modes = self._spread * _products(axes)
            self._centre = self._level * torch.eye(1, self._modes.shape[1], dtype=torch.float64)[0]
            self.width = len(self._modes)
            return
        counts = self.form.sizes
        # The processes are taken at the even places that Bernstein coefficients belong to.
        at = [
            (shares, modes @ _monic(np.linspace(-1, 1, count - (axis == 0)), count).T)
            for axis, ((shares, modes), count) in enumerate(zip(axes, counts, strict=True))
        ]
        self._modes, self._level_modes = _products(at), self._spread * 0.5**0.5 * _products(at[1:])
        self._from_bernstein = [torch.tensor(_from_bernstein(count)) for count in counts]
        self.width = len(self._modes) + len(self._level_modes)

    def _lay_out_units(self) -> None:
        """The units are spread evenly and stay there, as an ensemble's regression fails on their biases and slopes."""
        (units,), inputs = self.form.sizes, len(self._ends)
        places, turns = (np.arange(units) + 0.5) / units * 2 - 1, np.arange(units) * math.pi * (3 - 5**0.5)
        tilts = np.arcsin((np.arange(units) * 2**0.5 + 0.5) % 1) * (inputs == 3)
        directions = np.stack([np.cos(tilts) * np.cos(turns), np.cos(tilts) * np.sin(turns), np.sin(tilts)], 1)
        directions = np.sign(directions[:, :1]) * directions[:, :inputs] if inputs > 1 else np.ones((units, 1))
        slopes = _STEEPNESS * directions / self._lengths
        biases = -places * (np.linalg.norm(slopes, axis=1) + 1)
        seen = np.tanh(_lattice(inputs, 9).numpy() @ slopes.T + biases)
        self._centre = torch.tensor(np.r_[self._level, np.c_[np.zeros(units), biases, slopes].ravel()])
        # The first mode is the level, and each other one a unit less its mean. They share the variance equally.
        size = 2**0.5 * seen.sum(1).std() if self._sign else np.sqrt(seen.var(0).sum())
        modes, self.width = np.zeros((1 + units, len(self._centre))), 1 + units
        modes[:, 0], modes[1:, 1 :: 2 + inputs] = np.r_[1, -seen.mean(0) / size], np.eye(units) / size
        self._modes = torch.tensor(modes * self._spread * 0.5**0.5)
        if self._sign:
            # Readings tell only the sum of neighbouring units, which must then be alike for a regression to hold.
            traits = np.c_[places * np.linalg.norm(slopes, axis=1) / _STEEPNESS, directions]
            smoothing = np.exp(-np.square(traits[:, None] - traits).sum(-1))
            self._smoothing = torch.tensor(smoothing / np.linalg.norm(smoothing, axis=0))
            self._modes[1:] *= self._sign

    def value(self, score: Tensor) -> Tensor:
        """At one point, before any constraint but `positive`."""
        return (LogNormal if self.form.positive else Normal)(self.mean, self.std).value(score)

    def weights(self, scores: Tensor) -> Tensor:
        """`(..., width)` as the weights of `form`."""
        if self.learned is not None:
            scores = self.learned[0].to(scores) + scores @ self.learned[1].to(scores)
        if self._sign and isinstance(self.form, Polynomial):
            weights = self._rising_series(scores)
        else:
            # A net rises if all its units do.
            scores = (
                torch.cat([scores[..., :1], _about_one(scores[..., 1:] @ self._smoothing.to(scores))], -1)
                if self._sign
                else scores
            )
            weights = self._centre.to(scores) + scores @ self._modes.to(scores)
        if self.settings.get("level_held"):
            excess = self._totals(weights, _lattice(len(self._ends), 9)).mean(-1, keepdim=True) - self._level
            return torch.cat([weights[..., :1] - excess, weights[..., 1:]], -1)
        return self._stretched(weights) if self._sign and len(self._points) else weights

    @property
    def scale_is_free(self) -> bool:
        """Whether a multiple of a member could be one too."""
        pinned = self.settings.get("level_held") or any(value for *_, value in self.settings["fixed"])
        return not pinned and self.learned is None

    @property
    def can_hold_level(self) -> bool:
        return bool(self.mean) and not len(self._points)

    def hold_level(self) -> None:
        """From now on every member's mean over the ranges is the prior's, or for a positive law its logarithm's."""
        self.settings = self.settings | {"level_held": True}

    def scaled(self, members: LawMembers, factors: Tensor) -> LawMembers:
        weights = members.weights
        if self.form.positive:
            return members.with_weights(torch.cat([weights[..., :1] + factors.log(), weights[..., 1:]], -1))
        return members.with_weights(weights * factors.where(self._linear(weights), 1))

    def _linear(self, weights: Tensor) -> Tensor:
        """Which of them the form's total is proportional to."""
        columns = torch.arange(weights.shape[-1], device=weights.device)
        return (columns == 0) | ((columns - 1) % (2 + len(self._ends)) == 0) | isinstance(self.form, Polynomial)

    def members(self, name: str, scores: Tensor) -> Any:
        return LawMembers(name, self.form, self.weights(scores))

    def quantiles(self, points: Tensor, shares: Sequence[float]) -> Tensor:
        """`(share, point)` of the values at `points`, `(input, point)`. Only a monotone law's must be sampled."""
        if self._sign:
            even = torch.quasirandom.SobolEngine(self.width, scramble=True, seed=0).draw(_DRAWS, dtype=torch.float64)
            scores = torch.special.ndtri(even.clamp(min=1e-9))
        else:
            scores = torch.eye(self.width + 1, dtype=torch.float64)[:, 1:]
        members, found = LawMembers("", dataclasses.replace(self.form, positive=False), self.weights(scores)), []
        for part in points.split(_POINTS_AT_ONCE, 1):
            totals = members(*part)
            if self._sign:
                found.append(totals.quantile(totals.new_tensor(shares), 0))
            else:
                found.append(totals[0] + torch.tensor(ndtri(shares))[:, None] * (totals - totals[0]).norm(dim=0))
        return torch.cat(found, 1).exp() if self.form.positive else torch.cat(found, 1)

    def extremes(self, name: str, count: int) -> Any:
        """Of some hundred draws, those that reach lowest and highest, in turn."""
        scores = torch.tensor(np.random.default_rng(0).standard_normal((100 * count, self.width)))
        values = self._totals(self.weights(scores), _lattice(len(self._ends), 9))
        ranks = torch.stack([values.amin(1).argsort(), values.amax(1).argsort(descending=True)], 1)
        return self.members(name, scores[ranks.flatten()[:count]])

    def _totals(self, weights: Tensor, points: Tensor) -> Tensor:
        return self.form.total(points.to(weights).unbind(1), weights.split(1, -1), torch)

    def _condition(self) -> None:
        """The Gaussian's mean and modes, given the fixed values."""
        at_points = self._totals(self._centre + self._modes, self._points) - self._level
        inverse = torch.linalg.pinv(at_points) @ self._modes
        self._centre = self._centre + (self._values - self._level) @ inverse
        self._modes = self._modes - at_points @ inverse
        require(
            torch.allclose(self._totals(self._centre, self._points), self._values, 1e-7, 1e-7 * self._spread),
            "the law is too smooth for its fixed values; give a shorter length, or fewer of them",
        )

    def _rising_series(self, scores: Tensor) -> Tensor:
        """A polynomial rises if its Bernstein coefficients do. Over the range it does so by about two stds."""
        (first, *others), (levels, slopes) = self.form.sizes, scores.tensor_split([len(self._level_modes)], -1)
        steps = (
            _about_one(slopes @ self._modes.to(scores)).unflatten(-1, (first - 1, -1)) * 2 * self._spread / (first - 1)
        )
        rising = torch.nn.functional.pad(steps.cumsum(-2), (0, 0, 1, 0))
        level = self._level + (levels @ self._level_modes.to(scores)).unsqueeze(-2)
        terms = (
            (level + self._sign * (rising - rising.mean(-2, keepdim=True))).flatten(-2).unflatten(-1, (first, *others))
        )
        for matrix in self._from_bernstein:
            terms = terms.movedim(scores.ndim - 1, -1) @ matrix.to(scores)
        return terms.flatten(scores.ndim - 1)

    def _stretched(self, weights: Tensor) -> Tensor:
        """A monotone law is shifted to its first fixed value and scaled to its second, and so stays monotone."""
        found, wanted = self._totals(weights, self._points), self._values.to(weights)
        scale = wanted.diff() / found.diff() if len(wanted) > 1 else torch.ones_like(found)
        first = torch.arange(weights.shape[-1], device=weights.device) == 0
        return weights * scale.where(self._linear(weights), 1) + (wanted[:1] - scale * found[..., :1]) * first


def law_of(settings: Mapping[str, Any]) -> Law:
    """From a law's stored `settings`."""
    stated = {**settings, "fixed": {tuple(point): value for *point, value in settings["fixed"]}}
    held = stated.pop("level_held", False)
    law = Law(**stated)
    if held:
        law.hold_level()
    return law


def _about_one(scores: Tensor) -> Tensor:
    """Positive, and often nearly zero. An exponential would give a few members absurd slopes."""
    return torch.nn.functional.softplus(2 * scores)


def _lattice(inputs: int, count: int) -> Tensor:
    return torch.cartesian_prod(*[torch.linspace(-1, 1, count, dtype=torch.float64)] * inputs).reshape(-1, inputs)


def _leading(size: int) -> np.ndarray:
    """The leading coefficients of the Legendre polynomials."""
    return comb(2 * np.arange(size), np.arange(size)) / 2.0 ** np.arange(size)


def _monic(places: np.ndarray, size: int) -> np.ndarray:
    return legendre.legvander(places, size - 1) / _leading(size)


def _modes(size: int, length: float) -> tuple[np.ndarray, np.ndarray]:
    """Of the correlation exp(-r²/2 `length`²) on [-1, 1]: each mode's share of the variance, and its series."""
    nodes, quadrature = legendre.leggauss(4 * size + 32)
    norms = np.sqrt(2 * np.arange(size) + 1)
    projection = legendre.legvander(nodes, size - 1) * norms * quadrature[:, None] / 2
    shares, modes = np.linalg.eigh(projection.T @ np.exp(-(((nodes[:, None] - nodes) / length) ** 2) / 2) @ projection)
    shares, modes = shares[::-1].clip(0) / shares.sum(), modes.T[::-1] * norms
    # A stored score must mean the same on every machine, so each mode is positive at the upper end.
    return shares, modes * np.sign(modes.sum(1, keepdims=True)) * np.sqrt(shares)[:, None] * _leading(size)


def _products(axes: Sequence[tuple[np.ndarray, np.ndarray]]) -> Tensor:
    """The modes of several inputs that matter. Equally strong ones stay or go together."""
    shares, modes = np.ones(1), np.ones((1, 1))
    for own_shares, own_modes in axes:
        shares, modes = np.kron(shares, own_shares), np.kron(modes, own_modes)
    falling = np.sort(shares)[::-1]
    count = max((falling.cumsum() < _LEAST_VARIANCE).sum() + 1, min(_USUAL_MODES, (shares > _FAINTEST).sum()))
    return torch.tensor(modes[shares > 0.999 * falling[count - 1]])


def _from_bernstein(size: int) -> np.ndarray:
    """Each Bernstein polynomial as a series."""
    (nodes, quadrature), degrees = legendre.leggauss(size), np.arange(size)
    share = (nodes[:, None] + 1) / 2
    bernstein = comb(size - 1, degrees) * share**degrees * (1 - share) ** degrees[::-1]
    return (bernstein.T * quadrature) @ legendre.legvander(nodes, size - 1) * (degrees + 0.5) * _leading(size)
