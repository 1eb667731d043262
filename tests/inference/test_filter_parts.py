"""The camera, the gain and the steps of the ensemble filter, each against a direct calculation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import hpcfit
from hpcfit.geometry.fibre_map import TURNS, with_fibre_map
from hpcfit.inference.analogues import Analogues
from hpcfit.inference.evidence import BLOCKS, Evidence
from hpcfit.inference.kalman import Innovations
from hpcfit.inference.localisation import Localisation
from hpcfit.inference.posterior import Posterior, Unknowns
from hpcfit.measurements.calibration import Calibration
from hpcfit.measurements.imaging import PARTS, image
from hpcfit.measurements.recording import Recording
from hpcfit.preparation.camera_settings import CameraSettings
from hpcfit.preparation.cleaning import condition
from hpcfit.recipes.options import DEFAULTS

TIMES = np.linspace(-0.5, 0.5, PARTS + 1)[:, None, None]


def as_recording(counts):
    counts, view = counts.astype("f4"), {"spacing": (0.03, 0.03), "origin": (0.0, 0.0)}
    clock = {"frames": len(counts), "dt": 1.75, "start": 0}
    return Recording(
        name="", source=lambda t, at: counts[(t, *at)], shape=counts.shape[1:], **clock, **view
    )


@pytest.mark.parametrize("exposure", [0.0, 0.4, 1.0])
def test_an_exposure_averages_an_oscillation(exposure):
    voltage = jnp.asarray(np.cos(2 * TIMES + 0.3) * np.ones((6, 6)))
    seen = image(voltage, hpcfit.Grid((6, 6)), 2, jnp.array([0, exposure**2, 2, 0.5]))
    expected = 2 * np.cos(0.3) * np.sinc(exposure / np.pi) + 0.5
    np.testing.assert_allclose(seen, expected, atol=2e-4)


@pytest.mark.parametrize("cells", [1, 3])
def test_a_pixel_is_the_mean_of_the_blurred_tissue(cells):
    y, x = (np.indices((14 * cells, 19 * cells)) + 0.5) / cells
    v = 1 / (1 + np.exp(np.hypot(y - 3, x - 12) - 6))
    blurred = ndimage.gaussian_filter(v, 1.4 * cells, mode="reflect")
    voltage = jnp.asarray(v + 0 * TIMES)
    seen = image(voltage, hpcfit.Grid(v.shape), cells, jnp.array([1.4**2, 1, 1, 0]))
    np.testing.assert_allclose(seen, blurred.reshape(14, cells, 19, cells).mean((1, 3)), atol=1e-3)


def test_only_the_tissue_gives_light():
    mask = np.hypot(*(np.indices((24, 24)) - 11.5)) < 9
    voltage = jnp.asarray(np.where(mask, 0.7, 5.0) + 0 * TIMES)
    seen = image(voltage, hpcfit.Grid(mask.shape, mask=mask), 2, jnp.array([2.0, 1, 1, 0]))
    np.testing.assert_allclose(np.asarray(seen)[mask[::2, ::2]], 0.7, atol=1e-4)


def test_with_no_localisation_the_update_is_the_kalman_gains():
    """The sheet is no whole number of tiles, and some pixels are unobserved."""
    rng, local = np.random.default_rng(0), Localisation(side=4, radius=1e4)
    anomalies, shown = rng.normal(size=(5, 2, 12, 14)), rng.normal(size=(5, 6, 7))
    errors, precision = rng.normal(size=(3, 6, 7)), rng.uniform(0.5, 2, (6, 7))
    precision[rng.random((6, 7)) < 0.3] = 0
    mixtures = local.mixtures(*map(jnp.asarray, (shown, errors, precision)))
    change = local.mixed(jnp.asarray(anomalies), mixtures, 2)

    seen = precision > 0
    a, y = anomalies.reshape(5, -1).T / 2, shown[:, seen].T / 2
    gain = a @ y.T @ np.linalg.inv(y @ y.T + np.diag(1 / precision[seen]))
    np.testing.assert_allclose(change.reshape(3, -1), errors[:, seen] @ gain.T, atol=1e-4)


def test_an_error_changes_only_the_tissue_near_it():
    rng, local = np.random.default_rng(0), Localisation(side=4, radius=3.0)
    shown = jnp.asarray(rng.normal(size=(6, 40, 40)))
    errors = jnp.zeros((1, 40, 40)).at[0, 5, 30].set(1)
    change = local.mixed(shown[:, None], local.mixtures(shown, errors, jnp.ones((40, 40))), 1)
    is_far = np.hypot(*(np.indices((40, 40)) - np.array([5, 30])[:, None, None])) > 20
    assert change[0, 0, 5, 30] > 1e3 * np.abs(change[0, 0])[is_far].max() > 0


def test_the_members_noise_has_unit_variance_everywhere():
    fields = Localisation(4, 5.0).random_fields(jax.random.key(0), (2000, 18, 26), 2)
    np.testing.assert_allclose(np.std(fields, 0), 1, atol=0.06)


def test_a_calibration_undoes_uneven_light_and_bleaching():
    rng, times = np.random.default_rng(0), np.linspace(-1, 1, 60)
    v = np.sin(20 * times[:, None, None] + rng.uniform(0, 6, (9, 11))) ** 2
    lamp = rng.uniform(1e4, 4e4, (9, 11))
    counts = lamp * np.exp(-0.03 * times)[:, None, None] * (1 - 0.05 * v)
    counts[:, 2, 3], counts[17] = 500, np.nan  # a dead pixel, and a missing frame
    calibration = Calibration.of_a_voltage((9, 11), 0.1)
    calibration.regress(zip(counts, v, times, strict=True))
    found = np.array([calibration.voltage(*x) for x in zip(counts, times, strict=True)])
    v[:, 2, 3] = v[17] = np.nan
    np.testing.assert_allclose(found, v, atol=3e-3)


def test_fibres_keep_the_mean_diffusivity_and_turn_smoothly():
    fibres = np.zeros(2 + len(TURNS))
    fibres[:2] = np.log(4) * np.array([np.cos(2.4), np.sin(2.4)])
    fibres[2 + TURNS.index((0, 1))] = 0.5
    params = with_fibre_map({"D": 2.0}, fibres, (3, 4))
    assert (params["D"], params["D_ani"]) == pytest.approx((1, 3))
    along_x = np.degrees(1.2 + 0.5 * np.array([-0.75, -0.25, 0.25, 0.75]))
    np.testing.assert_allclose(params["fibre_angle"], np.tile(along_x, (3, 1)), rtol=1e-6)


def test_the_prior_holds_what_the_data_leave_open():
    """The first entry is measured, the second is not, the third is fixed, and the last is bound."""
    is_free, high = np.array([True, True, False, True]), np.array([9, 9, 9, 0.2])
    unknowns = Unknowns(is_free, np.full(4, -9), high, np.full(4, 0.5), np.full(4, 2.0))
    pulls = np.tile([1e4 * 0.3, 0, 1e4 * 0.7], (8, 1)) / 8
    posterior = Posterior.of(unknowns, np.zeros(4), np.diag([1e4, 0, 1e4]), pulls)
    np.testing.assert_allclose(posterior.step(9), [0.3, 0.5, 0.2], atol=1e-4)
    np.testing.assert_allclose(np.sqrt(np.diag(posterior.covariance)), [0.01, 2, 0.01], rtol=1e-3)
    assert 0.2 < np.linalg.norm(posterior.step(0.25)) <= 0.25


def test_frames_that_fit_badly_lose_their_say():
    """A slope of 0.2 is seen through faint noise, after frames that a wrong state dominates."""
    rng, ones = np.random.default_rng(0), np.ones((20, 20))
    evidence = Evidence.none(Calibration.of_a_voltage(ones.shape, 1.0), probes=1)
    for frame in range(BLOCKS):
        slope = rng.normal(size=ones.shape) / 100
        error = 0.2 * slope + (rng.normal(0, 0.002, ones.shape) if frame > 1 else 30 * slope)
        innovations = Innovations(ones, np.stack([error, error - 0.01 * slope]), error, 0)
        evidence.add(innovations, 0.01, ones, ones, 0.0, frame)
    information, pulls = evidence.normal_equations(ones, calibrates=False)
    assert pulls.sum() / information.item() == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("calibrates", [False, True])
def test_a_place_where_a_wave_is_astray_loses_its_say_but_counts_in_the_loss(calibrates):
    """A slope of 0.2 is seen through faint noise, beside a corner that asks for 30."""
    rng, ones = np.random.default_rng(0), np.ones((20, 20))
    is_astray = np.indices(ones.shape).max(0) < 5
    evidence = Evidence.none(Calibration.of_a_voltage(ones.shape, 0.002), probes=1)
    for frame in range(8 * BLOCKS):
        slope = rng.normal(size=ones.shape) / 100
        error = np.where(is_astray, 30, 0.2) * slope + rng.normal(0, 0.002, ones.shape)
        errors = np.stack([error, error - 0.01 * slope])
        innovations = Innovations(rng.random(ones.shape), errors, error, 0.3**2 * is_astray)
        evidence.add(innovations, 0.01, ones, ones / 0.002**2, frame / 32 - 1, frame // 8)
    information, pulls = evidence.normal_equations(ones / 0.002**2, calibrates)
    assert pulls.sum() / information.item() == pytest.approx(0.2, abs=0.01)
    assert evidence.mean_square(np.where(is_astray, 1, np.nan)) == pytest.approx(0.09, rel=0.15)


def test_the_late_loss_is_that_of_the_last_cycle_if_half_of_it_was_seen():
    """Its noise is 0.06 counts. A flash in one of its 20 frames weighs by its logarithm."""
    rng, ones = np.random.default_rng(0), np.ones((30, 30))
    evidence = Evidence.none(Calibration.of_a_voltage(ones.shape, 1.0), probes=0)
    for frame in range(40):
        error = rng.normal(0, 0.03 if frame > 20 else 0.3, ones.shape)
        innovations = Innovations(ones, error[None], error, 0)
        evidence.add(innovations, 0.01, ones, ones, 0.0, frame // 5, is_late=frame >= 20)
    expected = 0.06**2 * 100 ** (1 / 20) * np.exp(-1 / 20)  # the last is a logarithm's bias
    assert evidence.late_mean_square(2 * ones, frames=40) == pytest.approx(expected, rel=0.03)
    assert evidence.late_mean_square(2 * ones, frames=41) is None


def test_the_error_that_a_step_leaves_is_foreseen():
    rng, ones = np.random.default_rng(0), np.ones((20, 20))
    evidence = Evidence.none(Calibration.of_a_voltage(ones.shape, 1.0), probes=1)
    slope, noise = rng.normal(size=(2, *ones.shape))
    error = 0.2 * slope + 0.1 * noise
    innovations = Innovations(ones, np.stack([error, error - 0.01 * slope]), error, 0)
    evidence.add(innovations, 0.01, ones, ones, 0.0, 3)
    left = evidence.share_left(*evidence.normal_equations(ones, False), np.array([0.15]))
    assert left == pytest.approx(np.sum((error - 0.15 * slope) ** 2) / np.sum(error**2))


def test_blocks_that_disagree_widen_the_errors():
    unknowns = Unknowns(*(np.array([x]) for x in (True, -9, 9, 0, 1e3)))
    answers = np.random.default_rng(0).normal(0, 0.1, 8)
    posterior = Posterior.of(unknowns, np.zeros(1), np.array([[8e6]]), 1e6 * answers[:, None])
    assert posterior.covariance[0, 0] == pytest.approx(answers.var(ddof=1) / 8, rel=1e-3)


@pytest.mark.parametrize("is_drawn", [False, True])
def test_saturated_values_are_gaps_but_a_flat_rest_is_not(spiral, is_drawn):
    v, rng = spiral.states[:, 0], np.random.default_rng(0)
    lamp = np.linspace(3000, 4150, 48)
    counts = np.rint(np.minimum(lamp * (1 - 0.1 * v) + rng.normal(0, 8, v.shape), 4095))
    counts = np.rint(255 - 200 * v) if is_drawn else counts
    raw = as_recording(counts)
    np.testing.assert_array_equal(
        np.isnan(condition(raw, CameraSettings(), DEFAULTS).counts.read()), counts == 4095
    )


def test_each_place_finds_its_own_analogue():
    """The two halves beat every 13 and 17 frames, so the whole recurs only after 221."""
    periods = np.where(np.arange(40) < 20, 13, 17) * np.ones((10, 1))

    def read(frame):
        return np.sin(2 * np.pi * frame / periods + 1) * (np.nan if frame == 26 else 1)

    analogues = Analogues.find(read, 0, range(20, 45), [0, 1, 3], 2.0)
    assert (analogues.frames[:, :12] == 39).all()  # the earlier one was lost
    assert (analogues.frames[:, 28:] == 34).all()
    shares = [analogues.share(frame, 2) for frame in range(45) if frame in analogues]
    np.testing.assert_allclose(sum(shares), np.ones((20, 80)), atol=1e-5)


@pytest.mark.parametrize("blur", [0.7, 1.5])
def test_a_blurred_dish_ends_at_its_own_edge(blur):
    y, x = np.indices((48, 56))
    dish = np.hypot(y - 23, x - 29) < 19
    v = (np.arange(120)[:, None, None] - x / 3) % 20 < 8
    light = ndimage.gaussian_filter(dish * (1 - 0.06 * v), (0.5, blur, blur))
    counts = 100 + 20_000 * light + np.random.default_rng(0).normal(0, 30, light.shape)
    clean = condition(as_recording(counts), CameraSettings(), DEFAULTS)
    assert (~clean.background).sum() > 1.05 * dish.sum()
    assert (~(clean.background | clean.halo) != dish).sum() < 0.03 * dish.sum()
