"""A camera, whose movie is the blurred voltage on a scale of its own."""

from collections.abc import Sequence
from typing import ClassVar

from hpcfit.measurements.voltage import Voltage
from hpcfit.models.parameters import Parameter, Params, completed
from hpcfit.numerics.shapes import Cells, Movie, State, Trajectory


class Camera(Voltage):
    """h = camera_gain x (G * v) + camera_offset. Both are parameters, by default 1 and 0.

    Args:
        blur: The deviation of the Gaussian G, in cells. A blur needs `on(geometry)`.
    """

    parameters: ClassVar[Sequence[Parameter]] = (
        Parameter("camera_gain", 1.0, (0.6, 1.6), (1, 1), auxiliary=True),
        Parameter("camera_offset", 0.0, (-0.3, 0.3), (0, 0), unit=0.5, auxiliary=True),
    )

    def predict(self, trajectory: Trajectory, parameters: Params | None = None) -> Movie:
        gain, offset = completed(Camera.parameters, parameters or {}).values()
        return gain * super().predict(trajectory) + offset

    def voltage_change(self, error: Cells, state: State, parameters: Params) -> Cells:
        return error / parameters["camera_gain"]

    def voltage(self, data: Cells, rest: State, parameters: Params) -> Cells:
        return (data - parameters["camera_offset"]) / parameters["camera_gain"]
