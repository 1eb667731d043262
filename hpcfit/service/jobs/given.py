"""What a Python caller hands to a fit beside its job: an array, a model, a measurement."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcfit.atomic import replacing
from hpcfit.errors import InputError
from hpcfit.io.labelled import as_dataset
from hpcfit.io.netcdf import Memory

if TYPE_CHECKING:
    from hpcfit.measurements.measurement import Measurement
    from hpcfit.models.model import Model


@dataclass(frozen=True, eq=False)
class Given:
    """`data` stands in for the job's recording, of which a run keeps a copy. It keeps no code."""

    data: Any = None  # a NumPy array, or an xarray as netCDF in memory
    model: "Model | None" = None
    measurement: "Measurement | None" = None

    @property
    def file_name(self) -> str:
        return "input.nc" if isinstance(self.data, Memory) else "input.npy"

    def check_copy(self, folder: Path, is_run: bool) -> None:
        path = folder / self.file_name
        if self.data is not None and (is_run or path.exists()) and not self._is_in(path):
            holder = "this run was started with" if is_run else f"its {path.name} holds"
            raise InputError(f"{folder}: {holder} another recording; choose another out")

    def store_copy(self, folder: Path) -> None:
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
