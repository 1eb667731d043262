"""A camera's movie of a calcium dye."""

from hpcfit.measurements.camera import Camera
from hpcfit.models.parameters import Params
from hpcfit.numerics.shapes import Movie, Trajectory


class CalciumCamera(Camera):
    """It sees the model's last field. That lags behind the voltage, and so cannot nudge it."""

    def predict(self, trajectory: Trajectory, parameters: Params | None = None) -> Movie:
        return super().predict(trajectory[:, -1:], parameters)
