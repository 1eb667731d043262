"""Sets the ensemble Kalman filter up on a surveyed sheet, with its numbers and their reasons."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from hpcfit.geometry.fibre_map import TURNS, with_fibre_map
from hpcfit.geometry.grid import Grid
from hpcfit.inference.analogues import Analogues
from hpcfit.inference.conduction import MapSettings
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.filter import Filter, Placed
from hpcfit.inference.filtered import Filtered
from hpcfit.inference.kalman import KalmanSettings
from hpcfit.inference.localisation import Localisation
from hpcfit.inference.model_error import Noise
from hpcfit.inference.posterior import Unknowns
from hpcfit.inference.replay import replay, with_stable_steps
from hpcfit.inference.sheet import Sheet
from hpcfit.inference.stages.filtering import Passes
from hpcfit.measurements.calibration import Calibration
from hpcfit.measurements.imaging import PARTS
from hpcfit.measurements.recording import Recording
from hpcfit.models.ionic import IonicModel
from hpcfit.parallel.layout import Layout
from hpcfit.preparation.resampling import refined, resampled
from hpcfit.recipes.experiments import ELECTRODE_REACH, OUTLIERS
from hpcfit.recipes.setup import Setup
from hpcfit.recipes.tissue import geometry_of, stimuli_of
from hpcfit.recipes.tuning import FAINT_NOISE, PRIOR_DEVIATION
from hpcfit.solvers.simulation import COARSE, Simulation, steps_for

CYCLES = (3, 8)  # the latest are fitted; over more, a baseline is no longer a parabola
MOST_FRAMES = 400  # between those limits, as a fast camera's frames say much the same
CPU_WORK, GPU_WORK = 1.1e10, 2e12  # cell-steps of one pass: about 20 s on two cores
UPDATE_STEPS = 14  # the time steps that cost as much as a frame's update
MEMBERS = 16  # their noise then moves a pass's answer by half of a standard error
# A probe's move grows with the model's errors, across which it has to see. In a settled fit, a long
# one would pass a front's curvature off as information, and halve the errors of k and a.
DIFFERENCES = (5e-4, 5e-3)
SETTLING = (1, 2)  # cycles; a rotor's core needs the second, so up to a third of the frames go
ANALOGUE_WIDTH = 5.0  # pixels: as far as an update reaches
FIRST_NOISE = 0.05  # the least that is assumed while the parameters are still far off
SETTLED = 0.025  # a spread below which the model follows all of the waves
NEW_GRID_SPREAD = 0.02  # follows waves that a finer grid has made a few percent faster
ASTRAY_EARLY = 1.03  # the ratio of a pass's loss to what its last cycle implies; usually within 1%
PREDICTED_MOVE = 0.07  # to a finer grid; a longer one comes from a coarse fit that had not settled
RADIUS = 0.8  # of a step: the errors are about linear over a factor of two
RESOLUTION = 1.8  # of the time step on a simulation's own cells, where no grid's error hides it
RIGHT_MODEL = 0.98  # of a free cycle's variance; the tissue's own model leaves a tenth of the rest
MAPS = MapSettings(
    width=1.5,  # pixels; the errors behind a slow place would make a sharper map swing
    edge=0.12,  # even tissue then stays within 1%
    shrinkage=0.1,  # as measured on scars with a third of the diffusion
    longest=0.7,  # the errors are about linear over a factor of two
    limits=(-3.0, 1.2),  # lower is as good as dead, and higher costs time steps
    slow=-0.25,
)


def is_settled(fit: Filtered) -> bool:
    return fit.spread < SETTLED


def is_exact(fit: Filtered) -> bool:
    """The loss is in the recording's own units."""
    return bool(fit.loss < (FAINT_NOISE * np.nanmedian(np.abs(fit.calibration.gain()))) ** 2)


def is_wrong(fit: Filtered) -> bool:
    """One that fits a simulation's own cells exactly is right, wherever its state is."""
    strays = fit.self_sustained is not None and fit.self_sustained < RIGHT_MODEL
    return strays and not (fit.is_on_own_grid and is_exact(fit))


def lasting_loss(coarse: Filtered | None, fit: Filtered) -> float:
    """A poor first state can lead a wave astray for longer than the frames that are not scored.

    That says nothing against the parameters or the grid. Such a pass counts by its last cycle, as
    that compares with the `coarse` fit's through the same frames.
    """
    if not (coarse and coarse.late_loss and fit.late_loss):
        return fit.loss
    implied = coarse.loss * fit.late_loss / coarse.late_loss
    return implied if fit.loss > ASTRAY_EARLY * implied else fit.loss


@dataclass(frozen=True, eq=False)
class Filters:
    """A filter for each model and stencil."""

    setup: Setup
    _grids: dict[tuple[str, int, int], Placed] = field(default_factory=dict, init=False)

    def __call__(self, estimate: Estimate) -> Filter:
        inputs, scales = self.setup.inputs, self.setup.inputs.survey.scales
        # What a lens brings to the outermost pixels from beyond the view is unknown.
        rim = max(round(estimate.rim * self._cell), int(self._has_a_lens))
        return Filter(
            recording=self.recording,
            frames=self.frames,
            rim=min(rim, (min(self.recording.shape) - 1) // 2),
            calibrates=inputs.survey.is_camera,
            space=inputs.spaces[estimate.model],
            place_on=functools.partial(self._place, estimate.model, estimate.stencil),
            settings=KalmanSettings(
                members=MEMBERS,
                finest=2,  # a gain from the pixels' own grid would lose a finer state's core
                localisation=Localisation(side=4, radius=5.0),  # spans a blurred front
                # An analogue is a little early or late, and its hidden fields are another beat's.
                # With more doubt of those, chance correlations would spoil a good one.
                first=Noise(delay=0.14, displacement=0.14, voltage=0.04, hidden=0.03),
                # Once the model fits, so much doubt would write the camera's noise into the hidden
                # fields of a rotor's core, which keeps it for the whole pass.
                settled=SETTLED,
                # With more, the state would take up the errors of the gain and the slow parameters.
                added=Noise(delay=1.0, displacement=0.0, voltage=0.01, hidden=0.02),
                doubt=0.3,
                gross=max(OUTLIERS, 4 * scales.noise),
                reach=ELECTRODE_REACH * inputs.survey.electrode_gap,
                tether=0.1,  # twenty times a probe's longest move
                # With less, a pass would remember its first state, which was fitted to the same
                # noise. With more, the state takes up the errors of the calibration.
                spreads=(round(float(np.clip(scales.noise / 20, 0.001, 0.02)), 3), 0.05),
                unexpected=4.0,  # with 3, the noise's own tails would double a settled spread
                astray_width=8.0,  # reaches a rotor's core from the electrodes round a gap
                most_noise=0.15,  # three times the largest spread
                adaptation=0.03,  # the members remember many frames, so a faster spread would swing
            ),
            seed=inputs.options.seed,
        )

    @property
    def recording(self) -> Recording:
        counts = self.setup.inputs.survey.counts
        assert counts
        return counts

    @property
    def has_electrodes(self) -> bool:
        return self.setup.inputs.survey.electrode_gap > 0

    @property
    def shot(self) -> int:
        """The frames of a free run that is fitted. Over two cycles, its errors are not linear."""
        return round(1.25 * self.setup.inputs.survey.cycle)

    @functools.cached_property
    def frames(self) -> range:
        """From one that was observed, as a first state is found by its likeness to that."""
        survey = self.setup.inputs.survey
        cycles = np.clip(MOST_FRAMES / survey.cycle, *CYCLES)
        start = max(0, survey.fitted - round(cycles * survey.cycle))
        opening = range(start, survey.fitted - math.ceil(1.5 * survey.cycle))
        seen = (n for n in opening if np.isfinite(self._scaled(n)).any())
        return range(next(seen, start), survey.recording.frames)

    def passes(
        self,
        estimate: Estimate,
        fit: Filtered,
        tolerance: float,
        usual: float,
        least_gain: float = 0.0,
        setback: float = 1.15,  # far from the end, the members' noise moves the loss by percents
        may_start_astray: bool = False,
        fewest: int = 1,
        first_radius: float = RADIUS,
        to_the_end: bool = False,
        may_end: Callable[[Filtered], bool] = lambda _: True,
        has_served: Callable[[Filtered], bool] = lambda _: False,
    ) -> Passes:
        """Cheap passes may go on to four times their usual number.

        A wrong model's last ones only find the states for its free runs.
        """
        survey, leeway = self.setup.inputs.survey, np.clip(0.7 / self.work(estimate, fit), 1, 4)
        frames = self.frames if to_the_end else range(self.frames.start, survey.fitted)
        cycles = (survey.fitted - frames.start) / survey.cycle
        settling = round(survey.cycle * np.clip(cycles / 3, *SETTLING))
        earliest = frames.start + min(settling, round(1.5 * survey.cycle))
        latest = frames.stop - self.shot
        shots = np.linspace(min(earliest, latest), latest, max(2, round(cycles) - 1))
        coarse = estimate.filtered if may_start_astray else None
        return Passes(
            frames=frames,
            settling=settling,
            analogues=self._analogues,
            anchor=frames[-min(math.ceil(2 * survey.cycle), len(frames) - 1)],
            last_cycle=frames[-round(survey.cycle)],
            shots=tuple(shots.astype(int).tolist()),
            difference=float(np.clip(fit.spread / 6, *DIFFERENCES)),
            outliers=math.inf if self.setup.inputs.options.fit.loss == "squares" else OUTLIERS,
            noise_width=3.0,
            least_noise=FAINT_NOISE,
            first_radius=first_radius,
            radius=RADIUS,
            last_radius=0.15,  # short enough to need no trial
            lasting_loss=functools.partial(lasting_loss, coarse),
            setback=setback,
            recalibration=1.005,  # beyond the members' noise in a settled fit's loss
            tolerance=tolerance,
            scatter=3.0,  # a settled fit's
            # The members' noise adds a half. Films with opposite noise show a bias as well, of
            # about a standard error.
            widening=2.5,
            compared=3,  # earlier ones were still on their way
            least_gain=least_gain,
            fewest=fewest,
            may_end=may_end,
            usual=usual,
            most=fewest if to_the_end and is_wrong(fit) else round(leeway * usual),
            has_served=has_served,
            maps=MAPS if self._may_map(estimate) and (fit.conduction or fit.cells == 1) else None,
        )

    def _may_map(self, estimate: Estimate) -> bool:
        """A few electrodes say too little of each place."""
        inputs = self.setup.inputs
        is_open = inputs.options.eighth_defaults and inputs.options.tissue.fields == "auto"
        has_probe = inputs.spaces[estimate.model].free[:1] == ("D",)
        return is_open and has_probe and not self.has_electrodes

    def unknowns(self, estimate: Estimate, fit: Filtered) -> Unknowns:
        """A parameter's prior is centred on its range of starts."""
        inputs = self.setup.inputs
        space, camera = inputs.spaces[estimate.model], inputs.options.recording
        calibrates = inputs.survey.is_camera
        has_optics = not (fit.is_on_own_grid or self.has_electrodes)
        ranges = zip(space.free, space.low, space.high, *space.start_box, strict=True)
        rows = [
            (name in space.reported(fit.logs), low, high, (a + b) / 2, PRIOR_DEVIATION)
            for name, low, high, a, b in ranges
        ]
        rows += [
            (has_optics and not camera.blur, 0, 64, 0, 10),
            # A slow dye or sensor lengthens it, and a bound at the usual 1 would bias the rest.
            (has_optics and camera.exposure is None, 0, 1.5, 0.5, 1),
            (calibrates, 0.3, 3, 1, 0.5),
            (calibrates, -1, 1, 0, 0.3),
            *[(True, -3, 3, 0, 1)] * 2,
            # The pixels' own grid biases the turns. Past the next, they are not worth their work.
            *[(fit.cells <= 2, -3, 3, 0, 0.3)] * len(TURNS),
        ]
        return Unknowns(*map(np.array, zip(*rows[: len(fit.point)], strict=True)))

    def model_unknowns(self, estimate: Estimate, fit: Filtered) -> Unknowns:
        unknowns = self.unknowns(estimate, fit)
        unknowns.is_free[len(fit.logs) :] = False
        return unknowns

    def first_fit(self, estimate: Estimate, fibres: np.ndarray) -> Filtered:
        """On the pixels' own grid, from the state and the scaling that nudging has used."""
        inputs, filter_, state = self.setup.inputs, self(estimate), self._nudged_start(estimate)
        survey, camera, start = inputs.survey, inputs.options.recording, self.frames.start
        noise = max(survey.scales.noise, FIRST_NOISE)
        calibration = Calibration.of_a_voltage(self.recording.shape, noise)
        if survey.is_camera:
            frames = (
                (self.recording.read(slice(n, n + 1))[0], self._scaled(n), filter_.time(n))
                for n in range(start, survey.fitted)
            )
            calibration.regress(frames)
        binning = self.recording.spacing[0] / survey.pixels.spacing[0]
        guess = 0.5 * self._has_a_lens
        blur = (camera.blur / binning) ** 2 or guess
        exposure = guess if camera.exposure is None else camera.exposure**2
        optics, logs = np.array([blur, exposure, 1, 0]), estimate.logs.copy()
        fit = Filtered(
            logs,
            optics,
            fibres,
            1,
            state,
            calibration,
            filter_.settings.spreads[1],
            copy.deepcopy(estimate.members),
            stencil=estimate.stencil,
        )
        fit.first = filter_.alone(fit, state, start)[0]  # half a frame on
        return fit

    def on_cells(self, estimate: Estimate, cells: int) -> Filtered:
        """The grid's error falls with the square of the spacing, which predicts the new point."""
        assert estimate.filtered
        fit = copy.deepcopy(estimate.filtered)
        fit.anchor, fit.last_cycle, fit.last, fit.shots = None, None, None, []
        if fit.grid_error is not None:
            unknowns = self.unknowns(estimate, fit)
            change = fit.grid_error * (1 - (fit.cells / cells) ** 2)
            change *= PREDICTED_MOVE / max(PREDICTED_MOVE, np.abs(change).max())
            fit.move(np.clip(fit.point - change, unknowns.low, unknowns.high))
        elif cells != fit.cells:
            fit.spread = max(fit.spread, NEW_GRID_SPREAD)
        fit.first, fit.cells = self.regridded(fit.first, fit.cells, cells), cells
        return fit

    def regridded(self, state: np.ndarray, old: int, new: int) -> np.ndarray:
        """From `old` to `new` cells along a pixel's side."""
        return np.nan_to_num(resampled(state, *(refined(self.recording, n) for n in (old, new))))

    def work(self, estimate: Estimate, fit: Filtered) -> float:
        """Of a pass on one device, relative to the most that is affordable."""

        def cell_steps(cells: int, lanes: int) -> float:
            sheet, layout, view = self._place(estimate.model, estimate.stencil, fit, cells)
            steps = (float(sheet.steps) + UPDATE_STEPS) * len(self.frames)
            return math.prod(view.shape) * steps * math.ceil(lanes / layout.groups)

        runs = 1 + self.unknowns(estimate, fit).is_free.sum()
        most = CPU_WORK if self.setup.whole.budget.on_cpu else GPU_WORK
        return (
            cell_steps(fit.cells, runs) + cell_steps(self(estimate).members_cells(fit), MEMBERS)
        ) / most

    @functools.cached_property
    def _unmasked(self) -> Recording:
        return dataclasses.replace(self.recording, mask=None)

    @property
    def _has_a_lens(self) -> bool:
        return self.setup.inputs.survey.is_camera and not self.has_electrodes

    @property
    def _cell(self) -> float:
        """The side of the survey's cells, in pixels."""
        return self.setup.inputs.recording.spacing[0] / self.recording.spacing[0]

    def _scaled(self, frame: int) -> np.ndarray:
        cells = self.setup.inputs.recording
        return resampled(cells.read(slice(frame, frame + 1))[0], cells, self.recording)

    @functools.cached_property
    def _analogues(self) -> Analogues:
        """From over a whole cycle, and late enough for the hidden fields to have settled."""
        survey, start = self.setup.inputs.survey, self.frames.start
        lags = np.unique(np.linspace(0, survey.cycle / 4, 4).round().astype(int)).tolist()
        stop, span = survey.fitted - lags[-1], math.ceil(1.1 * survey.cycle)
        candidates = range(np.clip(stop - span, start + 2, start + round(1.5 * survey.cycle)), stop)
        read = functools.lru_cache(lags[-1] + 1)(self._scaled)
        return Analogues.find(read, start, candidates, lags, ANALOGUE_WIDTH)

    def _nudged_start(self, estimate: Estimate) -> np.ndarray:
        """On the pixels, a frame before the first."""
        problem, analogues = self.setup.whole(estimate), self._analogues
        frames, patched = range(self.frames.start, analogues.frames.max()), np.zeros((), "f4")
        for stretch in replay(
            problem, with_stable_steps(problem, estimate), frames, None, free=False
        ):
            fields = np.stack([problem.layout.gather(x)[0] for x in stretch.frames], 1)
            for frame, state in enumerate(fields[1:], stretch.start + 2):
                if frame in analogues:
                    state = resampled(state, self.setup.inputs.recording, self.recording)
                    patched = patched + analogues.share(frame, 1) * np.nan_to_num(state)
        return patched

    def _place(self, model: str, stencil: int, fit: Filtered, cells: int) -> Placed:
        if (key := (model, fit.stencil or stencil, cells)) not in self._grids:
            self._grids[key] = self._grid(*key)
        (sheet, layout, view), inputs = self._grids[key], self.setup.inputs
        params = with_fibre_map(inputs.spaces[model].params(fit.logs), fit.fibres, (1, 1))
        simulation = sheet.simulation
        if fit.conduction:
            factors = fit.conduction.factors(lambda x: resampled(x, self._unmasked, view))
            sheet = dataclasses.replace(sheet, factors=factors)
            params = {
                **params,
                **{n: params[n] * factors.max() for n in ("D", "D_ani") if n in params},
            }
        # An update can leave a state that is twice as stiff as any that the model reaches alone,
        # which only an exponential step does not mind.
        margin = 1 if isinstance(simulation.model, IonicModel) else 2
        rate = margin * simulation.model.fastest_rate(params)
        diffusion = simulation.geometry.fastest_diffusion(params)
        needed = sheet.dt * simulation.solver.fastest_rate(rate, diffusion) / COARSE
        if fit.is_on_own_grid or self.has_electrodes:  # theirs is known only after the passes
            needed = max(needed, steps_for(simulation, params, sheet.dt, RESOLUTION))
        steps = PARTS * math.ceil((inputs.options.solver.steps or needed) / PARTS)
        return Placed(dataclasses.replace(sheet, steps=np.int32(steps)), layout, view)

    def _grid(self, model: str, stencil: int, cells: int) -> Placed:
        inputs, pixels = self.setup.inputs, self.recording
        view = refined(dataclasses.replace(pixels, offsets=None), cells)
        solver, devices = inputs.options.solver, self.setup.whole.budget.layout.devices.size
        layout = Layout.create(view.shape, groups=devices)
        geometry = geometry_of(view, layout, stencil, ring=False)
        sheet = Sheet(
            simulation=Simulation(inputs.models[model], geometry, solver.name, solver.tolerance),
            pixels=Grid(pixels.shape, offsets=jax.tree.map(jnp.asarray, pixels.offsets)),
            forcing=stimuli_of(inputs.options.stimulus, view, layout, view.start),
            steps=0,
            names=inputs.spaces[model].names,
            cells=cells,
            dt=view.dt,
        )
        return Placed(sheet, layout, view)
