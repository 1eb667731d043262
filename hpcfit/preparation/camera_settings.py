"""The job keys that override how camera data is conditioned."""

from typing import Annotated, Literal

from pydantic import Field

from hpcfit.settings import Count, NonNegative, Table

Polarity = Literal["auto", "up", "down"]
Signal = Literal["auto", "voltage", "calcium", "motion", "unipolar", "bipolar", "activation"]


class CameraSettings(Table):
    condition: bool | Literal["auto"] = "auto"
    polarity: Polarity = "auto"
    drift: bool = True
    signal: Signal = "auto"
    scale: Literal["pixel", "global"] = "pixel"
    bin: Annotated[Count, Field(le=1024)] | None = None
    smooth: Annotated[NonNegative, Field(le=32)] | None = None
    dead_pixels: bool = True
    odd_frames: bool = True
    find_mask: bool = True
    blur: Annotated[NonNegative, Field(le=32)] = 0.0
    exposure: Annotated[NonNegative, Field(le=1)] | None = None
