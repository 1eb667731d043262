"""The models that a fit chooses from, by the parameters that its options name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hpcfit.errors import InputError
from hpcfit.measurements.measurement import Measurement
from hpcfit.models import FOLLOWERS_PARAMETERS, get_model
from hpcfit.models.fibres import fibre_parameters
from hpcfit.models.ionic import IonicModel, in_heights
from hpcfit.models.model import Model
from hpcfit.models.parameters import Parameter, check_names
from hpcfit.recipes.options import Options
from hpcfit.recipes.parameters import check_signs

AUTO_MODELS = ("aliev-panfilov", "mitchell-schaeffer")
TRIANGULAR = "fenton-karma"  # alone in making the action potentials of small hearts


@dataclass(frozen=True)
class Candidates:
    """The named model, or else those that have every parameter which the options mention.

    `mentions` are those parameters, by where they are named. The `triangular` model is there if it
    has them too, and the choice `is_open` if none of them is given a value.
    """

    models: list[Model]
    mentions: dict[str, list[str]]
    triangular: Model | None
    is_open: bool

    @classmethod
    def of(
        cls,
        options: Options,
        rows: Sequence[Mapping[str, float]],
        own: Model | None,
        measurement: Measurement | None,
    ) -> "Candidates":
        name, mentions = options.model.name, _mentions(options, rows)
        if options.learned.prior and name not in ("auto", AUTO_MODELS[0]):
            raise InputError(f"learned.prior: it knows {AUTO_MODELS[0]} only, and not {name}")
        named = frozenset(name for group in mentions.values() for name in group)
        others = *(measurement.parameters if measurement else ()), *FOLLOWERS_PARAMETERS

        def known(model: Model) -> list[Parameter]:
            return [*model.parameters, *fibre_parameters(model, angle=True), *others]

        def unknown(model: Model) -> frozenset[str]:
            return named - {p.name for p in known(model)}

        is_single = options.fit.method == "adam" or options.learned.prior or options.fit.ladder
        is_chosen = name == "auto" and not (own or is_single)
        models = [own] if own else list(map(get_model, AUTO_MODELS if name == "auto" else [name]))
        triangular = get_model(TRIANGULAR)
        if is_chosen and all(map(unknown, models)):
            models.append(triangular)
        likeliest = min(models, key=lambda model: len(unknown(model)))
        for where, group in mentions.items():
            check_names(known(likeliest), group, where, likeliest.name)
        check_signs(known(likeliest), options.model)
        suitable = [
            in_heights(model, named) if isinstance(model, IonicModel) else model
            for model in models
            if not unknown(model)
        ]
        return cls(
            suitable[:1] if is_single else suitable,
            mentions,
            triangular if is_chosen and not unknown(triangular) else None,
            len(suitable) == len(AUTO_MODELS) and named <= set(options.model.separate or ()),
        )

    def for_the_signal(self, is_trace_or_calcium: bool) -> list[Model]:
        """The simpler models take a real cell's shape only with a slow upstroke, and unseen behind
        calcium they end up firing by themselves.
        """
        if self.triangular and is_trace_or_calcium:
            return [self.triangular]
        return [*self.models, self.triangular] if self.triangular and self.is_open else self.models


def _mentions(options: Options, rows: Sequence[Mapping[str, float]]) -> dict[str, list[str]]:
    settings = options.model
    return {
        "model.guess": list(settings.guess),
        "model.fix": list(settings.fix),
        "model.free": list(settings.free),
        "model.separate": list(settings.separate or ()),
        "model.bounds": list(settings.bounds),
        "tissue.fields": [] if options.tissue.fields == "auto" else list(options.tissue.fields),
        options.ensemble.starts or "": sorted({name for row in rows for name in row}),
    }
