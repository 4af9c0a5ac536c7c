"""The plan of a filter: every setting decided, and the stages that follow from them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from mgenkf_torch.analysis.base import Analysis
from mgenkf_torch.analysis.deterministic import ETKF, DEnKF
from mgenkf_torch.analysis.localisation import Localisation
from mgenkf_torch.analysis.stochastic import Stochastic
from mgenkf_torch.arrays import as_array
from mgenkf_torch.corrections.base import Correction
from mgenkf_torch.corrections.own_terms import own_terms
from mgenkf_torch.errors import require, require_choice
from mgenkf_torch.inner.base import InnerMethod
from mgenkf_torch.inner.enkf import InnerEnKF
from mgenkf_torch.numerics.model import Model
from mgenkf_torch.observations.sensors import Sensors
from mgenkf_torch.planning import choices
from mgenkf_torch.planning.switches import NO_ADAPTATION, PARTS_OF_BIAS, Adaptation, ModelError
from mgenkf_torch.priors.fields import is_field
from mgenkf_torch.priors.parameters import Parameter, Prior, Priors, centre_of, check_priors, is_law
from mgenkf_torch.stages.anchor import Anchor
from mgenkf_torch.stages.base import Stage
from mgenkf_torch.stages.discrepancy import Widening
from mgenkf_torch.stages.error_bars import Drift, GridError
from mgenkf_torch.stages.fading import Fading
from mgenkf_torch.stages.inflation import Inflation
from mgenkf_torch.stages.innovations import Innovations
from mgenkf_torch.stages.members import Constraints, Recentring, Rotation
from mgenkf_torch.stages.misfit import LastingMisfit
from mgenkf_torch.stages.model_noise import ModelNoise
from mgenkf_torch.stages.screening import Screening
from mgenkf_torch.stages.smoother import Smoother


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What a filter will run. The defaults are the textbook's."""

    model: Model
    """The ensemble's."""
    chaotic: bool
    has_numbers: bool
    """Whether some parameter is not a field."""
    fine: Model | None = None
    members: int = 100
    update: str = "state"
    """`parameters` leaves every state as the model made it."""
    reruns: int = 4
    """With that update, the runs made again cost at most so many times the run itself."""
    reforecast: bool = True
    analysis: Analysis = Stochastic()  # noqa: RUF009
    localisation: Localisation | None = None
    inflation: Inflation = Inflation()  # noqa: RUF009
    adaptation: Adaptation = NO_ADAPTATION
    correction: Correction | None = None
    inner: InnerMethod | None = None
    bias: str = "ignore"
    model_error: ModelError = ModelError()  # noqa: RUF009
    gross_error: float | None = None
    lag: int = 0
    own_stages: Sequence[Stage] = ()
    chosen: frozenset[str] = frozenset()
    """The settings that were left out, and chosen for this run."""
    has_sensors: bool = False

    def for_sensors(self, sensors: Sensors, correlated: bool) -> "Plan":
        """With the localisation and the inflation that were left until the sensors are known."""
        plan, rule = replace(self, has_sensors=True), choices.SamplingError()
        if "inflation" in self.chosen:
            plan = replace(plan, inflation=Inflation(relaxation=rule.relaxation_for(sensors, self.members)))
        if "localisation" in self.chosen:
            given = self.model.grid, sensors, self.members, self.chaotic, self.analysis.needs_localisation
            width = rule.half_width(*given) if sensors.located and not correlated else None
            plan = replace(plan, localisation=None if width is None else Localisation(width))
        plan.check()
        if plan.localisation is not None:
            fix = "or drop the localisation"
            require(sensors.located, f"localisation needs each sensor's position; give positions, {fix}")
            require(not correlated, f"localisation needs independent observation errors; give std, {fix}")
        return plan

    def check(self) -> None:
        awaited = "localisation" in self.chosen and not self.has_sensors
        require(
            self.localisation or awaited or not self.analysis.needs_localisation,
            "the LETKF needs a localisation; give its half-width",
        )
        require(
            self.correction is not None or not self.inner, "an inner loop needs something to fit; pass a correction"
        )
        require(
            self.correction is None or self.correction.model is self.model,
            "the correction belongs to another model; build it from the coarse model",
        )

    @property
    def measures_grid_error(self) -> bool:
        """That takes one more run, for which the coarse model may have to stand in."""
        steered = self.fine is not None and self.update == "state"
        return self.adaptation.error_bars and steered and self.model.rewindable

    @property
    def stages(self) -> list[Stage]:
        """In the order in which they act at each moment of a cycle."""
        adapts, parts = self.adaptation, self.model_error
        if self.update == "parameters":
            return [Screening(self.gross_error)] if self.gross_error else []
        tracks = adapts.noise or adapts.sensor_std
        wanted: list[tuple[Any, Stage]] = [
            (tracks, Innovations(adds_noise=adapts.noise, scales_std=adapts.sensor_std)),
            (parts.widen, Widening(biased=not parts.subtract, discount=bool(parts.discount))),
            *((True, stage) for stage in self.inflation.stages()),
            (adapts.noise, ModelNoise()),
            *((True, stage) for stage in self.own_stages),
            (True, Constraints()),
            (parts.recentre, Recentring(readings=bool(parts.subtract))),
            (self.gross_error, Screening(self.gross_error or 0.0)),
            (parts.anchor, Anchor()),
            (adapts.fade and self.has_numbers, Fading()),
            (self.measures_grid_error, GridError()),
            (adapts.error_bars and self.has_numbers, Drift()),
            (adapts.error_bars, LastingMisfit()),
            (self.lag, Smoother(self.lag)),
            (self.analysis.rotate, Rotation()),
        ]
        return [stage for on, stage in wanted if on]

    @property
    def update_in_words(self) -> str | None:
        """If there is more to say than that the state is updated."""
        delicate = ", ".join((self.fine or self.model).grid.delicate)
        if self.update == "state":
            return f"the whole state, which {delicate} may not bear" if delicate else None
        reason = f", as an update of {delicate} would upset the solver" * bool(delicate)
        return f"only the parameters{reason}; the estimate is a run made again from the start with them"

    def rows(self) -> list[tuple[str, str]]:
        """Each setting in words."""
        told: dict[str, Any] = {"ensemble": _described(self.model)}
        told |= {"fine run": _described(self.fine)} if self.fine else {}
        if self.update == "parameters":
            told |= {"members": self.members, "update": self.update_in_words, "reruns": self.reruns}
            told |= {
                name: getattr(self, name) for name in ("correction", "inner", "gross_error") if getattr(self, name)
            }
            return [(name, _in_words(value) + " (chosen)" * (name in self.chosen)) for name, value in told.items()]
        told |= {"update": self.update_in_words} if self.update_in_words else {}
        told |= {name: getattr(self, name) for name in ("members", "reforecast", "analysis", "localisation")}
        if self.fine is not None:
            told |= {"correction": self.correction, "inner": self.inner}
            follows = "fine run" if self.model_error.subtract else "ensemble"
            told["bias"] = f"{self.bias}; the parameters follow the innovation of the {follows}"
        if self.fine and self.adaptation.error_bars and not self.measures_grid_error:
            told["error bars"] = "without the fine grid's own error, as the ensemble's model is not rewindable"
        if not self.has_sensors:
            told |= dict.fromkeys(sorted(self.chosen & {"localisation", "inflation"}), "once the sensors are known")
        rows = [(name, _in_words(value) + " (chosen)" * (name in self.chosen)) for name, value in told.items()]
        return rows + [(f"stage {number}", _in_words(stage)) for number, stage in enumerate(self.stages, 1)]

    def __str__(self) -> str:
        return "\n".join(f"{name:13}{words}" for name, words in self.rows())


def _described(model: Model) -> str:
    steps = f", in steps of at most {model.dt:.4g}" if model.dt else ""
    return f"{type(model).__name__} with {model.grid.size:,} entries{steps}"


def _in_words(value: Any) -> str:
    if is_dataclass(value):
        given = ((each, getattr(value, each.name)) for each in fields(value))
        changed = (f"{each.name}={own}" for each, own in given if repr(own) != repr(each.default))
        return f"{type(value).__name__}({', '.join(changed)})"
    return type(value).__name__ if isinstance(value, Stage | Correction) else "none" if value is None else str(value)


def _needs_state(model: Model, priors: Priors, said: Mapping[str, Any]) -> str | None:
    """What keeps a filter from updating only its parameters."""
    adapts, off = said.get("adaptation", NO_ADAPTATION), {"inflation": Inflation(), "model_error": ModelError()}
    reasons = {
        "it has no parameters": not priors,
        "its model cannot be rewound": not (said.get("fine") or model).rewindable,
        "a parameter has a walk": any(np.any(as_array(getattr(each, "walk", 0))) for each in priors.values()),
        "it has adaptive noise or fading": adapts.noise or adapts.fade,
        "its analysis is not the plain ETKF": said.get("analysis", ETKF()) != ETKF(),
        "it forecasts twice": said.get("reforecast"),
        "it treats the coarse grid's bias": said.get("bias", "auto") != "auto",
    }
    for name in ("inflation", "model_error", "localisation", "lag", "own_stages"):
        reasons[f"it has {name.replace('_', ' ')}"] = said.get(name) and repr(said[name]) != repr(off.get(name))
    return next((reason for reason, holds in reasons.items() if holds), None)


def make_plan(model: Model, priors: Priors, auto: bool, said: Mapping[str, Any], known_start: bool = True) -> Plan:
    """`said` holds the settings that the user gave, by the names of the plan's fields. With a `known_start`, the
    members differ by their parameters alone.

    With `auto` the others are chosen. Whoever gives an inflation and switches adaptation off tunes the outer loop.
    """
    space, fine, said = model.grid, said.get("fine"), dict(said)
    for each in (model, fine or model):
        check_priors(each, priors)
    sound = {name: prior for name, prior in priors.items() if isinstance(prior, Parameter | Prior)}
    adapts, delicate = said.get("adaptation", NO_ADAPTATION), bool(space.delicate or (fine or model).grid.delicate)
    obstacle = _needs_state(model, sound, said)
    require_choice("update", update := said.pop("update", "auto"), ("auto", "state", "parameters"))
    require(
        update != "parameters" or not obstacle,
        f"this filter cannot update only its parameters, as {obstacle}; change that, or set update to state",
    )
    said |= {"update": update} if update != "auto" else {}
    reruns = update == "parameters" or (update == "auto" and delicate and known_start and not obstacle)
    require(
        reruns or "reruns" not in said, "reruns are made where only the parameters are updated; drop it, or set update"
    )
    chaotic = (auto or adapts.active or space.constrained or said.get("localisation") == "auto") and (
        model.may_be_chaotic({name: centre_of(prior) for name, prior in sound.items()})
    )
    tuned = "inflation" in said
    chooses = auto and not (tuned and "adaptation" in said and not adapts.active)

    rules: dict[str, Any] = {"reforecast": not model.costly, "update": "parameters" if reruns else "state"}
    if auto:
        rules["members"] = choices.member_count(model.costly, model.runs_programs, space.dimensions)
        rules["adaptation"] = Adaptation(noise=not (tuned or delicate), sensor_std=not tuned, fade=not tuned)
        rules["inflation"] = Inflation()
    if chooses or (auto and space.constrained):
        # It narrows the spread gradually, which forgives a wide prior.
        rules["analysis"] = DEnKF()
    asked = said.get("localisation") == "auto" and said.pop("localisation")
    if chooses or asked or (auto and said.get("analysis", Stochastic()).needs_localisation):
        rules["localisation"] = None
    if auto and fine is not None:
        rules["correction"] = correction = said["correction"] if "correction" in said else own_terms(model)
        rules["inner"] = None if correction is None else choices.inner_method(correction)
    if reruns:
        rules = {name: rules[name] for name in ("members", "update", "correction", "inner") if name in rules}
        rules |= {"reforecast": False, "analysis": ETKF(), "adaptation": Adaptation(noise=False, fade=False)}

    has_numbers = not all(is_field(each) or is_law(each) for each in sound.values())
    plan = Plan(model=model, chaotic=chaotic, has_numbers=has_numbers, **rules | said)
    plan = replace(plan, reforecast=plan.reforecast and model.rewindable, chosen=frozenset(rules.keys() - said))
    return (
        plan
        if fine is None or reruns
        else _with_bias(plan, said, chooses or space.constrained or plan.adaptation.noise)
    )


def _with_bias(plan: Plan, said: Mapping[str, Any], chooses: bool) -> Plan:
    bias, given = said.get("bias", "auto"), plan.model_error
    require_choice("bias", bias, ("auto", *PARTS_OF_BIAS))
    if bias == "auto":
        corrected = plan.correction is not None and not isinstance(plan.inner, InnerEnKF)
        # An ensemble stays near the fine run by itself only if it is corrected and its errors do not grow.
        bias = "subtract" if corrected and not (chooses and plan.chaotic) else "recentre" if chooses else "ignore"
        plan = replace(plan, chosen=plan.chosen | {"bias"})
    parts = {name: name in PARTS_OF_BIAS[bias] if on is None else on for name, on in asdict(given).items()}
    require(parts["widen"] or not given.discount, "discount acts on what widen measures; switch widen on too")
    if given.fade is None and plan.adaptation.active:
        parts["fade"] = plan.adaptation.fade or (parts["fade"] and "adaptation" not in said)
    adaptation = replace(plan.adaptation, fade=parts["fade"])
    return replace(plan, bias=bias, model_error=ModelError(**parts), adaptation=adaptation)
