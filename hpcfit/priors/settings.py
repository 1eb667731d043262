"""The [train] table of a job."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hpcfit.settings import Count, Positive, Table


class TrainSettings(Table):
    """jobs/ holds the recipes of the weights that come with hpcfit, and larger ones."""

    network: Literal["prior", "phase-prior", "encoder"]
    steps: Annotated[Count, Field(le=10**8)]
    batch: Annotated[Count, Field(le=2**16)]
    rate: Positive
    width: Annotated[Count, Field(le=1024, multiple_of=8)]
    depth: Annotated[Count, Field(le=48)]
    simulations: Annotated[Count, Field(le=20_000)]
    varied: bool = False

    @model_validator(mode="after")
    def _suits_the_network(self) -> Self:
        if self.varied and self.network != "encoder":
            raise ValueError("only the encoder learns from varied models")
        return self
