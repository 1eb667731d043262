"""What a Python caller hands to a fit beside its job: an array, a model, a measurement."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcfit.atomic import replacing
from hpcfit.errors import InputError
from hpcfit.io.labelled import as_dataset
from hpcfit.io.netcdf import Memory
from hpcfit.service.jobs.job import FIRST_LABEL

if TYPE_CHECKING:
    from hpcfit.measurements.measurement import Measurement
    from hpcfit.models.model import Model


@dataclass(frozen=True, eq=False)
class Given:
    """`data` stands in for the job's recording, of which a run keeps a copy. It keeps no code.

    `further` holds such data for the job's further recordings, by their labels.
    """

    data: Any = None  # a NumPy array, or an xarray as netCDF in memory
    model: "Model | None" = None
    measurement: "Measurement | None" = None
    further: Mapping[str, Any] = field(default_factory=dict)
    label: str = FIRST_LABEL

    @property
    def file_name(self) -> str:
        stem = "input" if self.label == FIRST_LABEL else f"input-{self.label}"
        return f"{stem}.nc" if isinstance(self.data, Memory) else f"{stem}.npy"

    def of_recording(self, label: str) -> "Given":
        data = self.data if label == FIRST_LABEL else self.further.get(label)
        return dataclasses.replace(self, data=data, further={}, label=label)

    def check_copy(self, folder: Path, is_run: bool) -> None:
        for label in self.further:
            self.of_recording(label).check_copy(folder, is_run)
        path = folder / self.file_name
        if self.data is not None and (is_run or path.exists()) and not self._is_in(path):
            holder = "this run was started with" if is_run else f"its {path.name} holds"
            raise InputError(f"{folder}: {holder} another recording; choose another out")

    def store_copy(self, folder: Path) -> None:
        for label in self.further:
            self.of_recording(label).store_copy(folder)
        if self.data is None or (path := folder / self.file_name).exists():
            return
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with replacing(path) as partial, partial.open("wb") as file:
                if isinstance(self.data, Memory):
                    file.write(self.data.content)
                else:
                    np.save(file, self.data)
        except OSError as error:
            raise InputError(f"{folder}: cannot write here: {error.strerror}") from None

    def _is_in(self, path: Path) -> bool:
        try:
            if isinstance(self.data, Memory):
                return as_dataset(path).equals(as_dataset(self.data))
            return np.array_equal(np.load(path, "r", allow_pickle=False), self.data, equal_nan=True)
        except (OSError, ValueError, EOFError):
            return False


NOTHING = Given()
