"""The [devices] table of a job."""

from typing import Annotated

from pydantic import Field

from hpcfit.settings import Count, Positive, Table


class DeviceSettings(Table):
    count: Annotated[Count, Field(le=4096)] | None = None
    groups: Count | None = None
    split: tuple[Count, ...] | None = None
    halo: Count = 4
    memory_gb: Positive | None = None
