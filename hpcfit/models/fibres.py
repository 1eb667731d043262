"""The parameters that anisotropy adds to any model: its tensor is D I + D_ani f f^T."""

import dataclasses

from hpcfit.models.model import Model
from hpcfit.models.parameters import Parameter

ANGLE = Parameter("fibre_angle", 0.0, (-200, 200), (-90, 90), unit=60)  # degrees, x towards y


def fibre_parameters(model: Model, angle: bool) -> tuple[Parameter, ...]:
    """Particles know their fibres; on a sheet, their `angle` is one more parameter."""
    across = model.parameters[model.parameter_names.index("D")]
    excess = dataclasses.replace(across, name="D_ani", default=0.0)
    return (excess, ANGLE) if angle else (excess,)
