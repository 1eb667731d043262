"""Aliev-Panfilov fitted to the simulated culture with and without the learned parts."""

import argparse
from pathlib import Path

from experiments import Experiment, correlation, film_a_culture, rotations_in_phase, show

import hpcfit

SHARED = {"model.name": "aliev-panfilov", "recording.bin": 2, "fit.standard_errors": False}
HORIZONS = [{"length": 8, "epochs": 25, "count": 7, "stride": 3}, {"length": 10, "epochs": 50}]
ADAM = {"fit.method": "adam", "adam.rate": 0.02, "adam.loss.range": 0, "tissue.enlarge": True}
PRIOR, ENCODER = {"learned.prior": True, "learned.reproject": 2}, {"learned.perceptual": 2}
METHODS = {
    "pixel loss": ADAM,
    "with the prior": ADAM | PRIOR,
    "with the encoder": ADAM | ENCODER,
    "with both": ADAM | PRIOR | ENCODER,
    "nudging": {},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--encoder", type=Path, help="weights, in place of those that are shipped")
    args = parser.parse_args()
    truth, period = film_a_culture(args.folder, args.seed)
    for name in args.only:
        settings = SHARED | METHODS[name] | {"seed": args.seed}
        if METHODS[name]:
            settings |= {"recording.frames": "-32:", "adam.horizons": HORIZONS}
        if args.encoder and "learned.perceptual" in settings:
            settings["learned.encoder_weights"] = str(args.encoder.absolute())
        experiment = Experiment("culture", args.folder.absolute() / name, settings)
        figures = experiment.fit(args.folder.absolute() / "culture.tif")
        figures["explained"] = experiment.summary.get("explained")
        try:
            forecast = experiment.forecast(round(12 * period))
        except hpcfit.FitError:
            show(name, figures)
            continue
        figures["correlation, a rotation on"] = correlation(
            *(v[round(period)] for v in (forecast, truth))
        )
        show(name, figures | {"rotations in phase": rotations_in_phase(forecast, truth, period)})


if __name__ == "__main__":
    main()
