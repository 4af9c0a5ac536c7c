"""The switches by which a user turns single stages on and off."""

from dataclasses import astuple, dataclass


@dataclass(frozen=True, kw_only=True)
class Adaptation:
    """What a filter adjusts as it runs.

    `noise` adds as much model-error noise as it takes to leave successive innovations uncorrelated. `sensor_std`
    raises the stated std to the readings' own scatter. `fade` keeps the parameters' spread open. `error_bars`
    adds to the reported spread what the fine grid's own error, the estimate's drift and a lasting misfit call for.
    """

    noise: bool = True
    sensor_std: bool = True
    fade: bool = True
    error_bars: bool = True

    @property
    def active(self) -> bool:
        return any(astuple(self))


NO_ADAPTATION = Adaptation(noise=False, sensor_std=False, fade=False, error_bars=False)


@dataclass(frozen=True, kw_only=True)
class ModelError:
    """Switches single parts on or off. A part that is left `None` follows the filter's `bias`.

    `subtract` updates the parameters with the fine run's innovation. `recentre` moves the members' mean onto
    the fine run after each analysis; `anchor` does so only once they have lost it. `widen` adds the measured
    difference between the grids to the observation error and to the reported spread, and `discount` counts it
    twice at the worst sensors. `fade` is the same switch as that of `Adaptation`, and overrules it.
    """

    subtract: bool | None = None
    recentre: bool | None = None
    anchor: bool | None = None
    widen: bool | None = None
    discount: bool | None = None
    fade: bool | None = None


PARTS_OF_BIAS = {
    "subtract": ("subtract", "widen", "discount", "fade", "anchor"),
    "widen": ("widen", "discount", "fade", "anchor"),
    "recentre": ("subtract", "recentre", "fade"),
    "ignore": (),
}
