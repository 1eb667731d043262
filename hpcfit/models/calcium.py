"""A calcium transient that follows the voltage, as a dye shows it: quickly up and slowly down."""

from hpcfit.models.follower import Follower
from hpcfit.models.model import Field
from hpcfit.models.parameters import Parameter

CALCIUM = Follower(
    Field("calcium", rest=0.0, refractory=0.5, limits=(0.0, 1.0)),
    (
        Parameter("tau_calcium_rise", 5.0, (0.01, 1), (0.04, 0.1), time_power=1),
        Parameter("tau_calcium_decay", 50.0, (0.03, 5), (0.2, 0.6), time_power=1),
    ),
)
