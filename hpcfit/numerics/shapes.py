"""Names for the shapes of arrays. The tests check them at every call."""

from typing import TypeAlias

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, Real

Cells: TypeAlias = Float[Array, "*space"]
Mask: TypeAlias = Bool[Array, "*space"]
State: TypeAlias = Float[Array, "field *space"]
Movie: TypeAlias = Float[Array, "frame *space"]
Trajectory: TypeAlias = Float[Array, "frame field *space"]
Scalar: TypeAlias = Real[ArrayLike, ""]
Whole: TypeAlias = Int[ArrayLike, ""]
