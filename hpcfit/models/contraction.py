"""A tension that follows the voltage, in the manner of Nash and Panfilov (2004).

The tissue stays where it is.
"""

from hpcfit.models.follower import Follower
from hpcfit.models.model import Field
from hpcfit.models.parameters import Parameter

USUAL_LAG = 0.3  # of an action potential's duration
TENSION = Follower(
    Field("tension", rest=0.0, refractory=0.5, limits=(0.0, 1.0)),
    tuple(
        Parameter(name, 1.0, (0.03, 3), (USUAL_LAG, USUAL_LAG), time_power=1)
        for name in ("tau_contract", "tau_relax")
    ),
)
