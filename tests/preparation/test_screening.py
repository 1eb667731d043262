"""A movie as a laboratory saves it gives the clean movie's waves, or a message with the flag."""

import itertools

import numpy as np
import pytest
import scipy.io
from scipy import ndimage
from support import awkward
from support.awkward import CHANGES, PERIOD, other_dye, paced_heart
from support.cases import shared_data
from support.drawn import beats, rotor
from support.inspecting import inspected, said
from support.traces import travelling_waves

import hpcfit
from hpcfit import InputError
from hpcfit.preparation.screening.odd_frames import find_odd_frames
from hpcfit.preparation.screening.overview import Overview, block_means
from hpcfit.service.jobs.job_files import load_job
from hpcfit.service.unpacking import unpack

HEART = paced_heart()
SINGLES = [(change,) for change in CHANGES]
PAIRS = list(itertools.combinations(CHANGES, 2))
T = np.arange(300)[:, None, None]


def names(changes):
    return "+".join(change.__name__ for change in changes)


def filmed(wave, gain=-0.05, shape=(20, 20)):
    """The whole view follows one trace, as under field stimulation."""
    rng = np.random.default_rng(0)
    return rng.uniform(1000, 1300, shape) * (1 + gain * wave) + rng.normal(
        0, 3, (len(wave), *shape)
    )


def action_potentials(*begins, duration=40):
    return sum(
        np.clip((T - x) / 2, 0, 1) * np.clip(3 - (T - x) / duration * 2.5, 0, 1) for x in begins
    )


def after_following_advice(folder, movie, period, changes):
    """Checks that the advice is given, too."""
    rows, columns = movie.shape[1:]
    for change in changes:
        movie = change(movie, period)
    keys = {}
    if awkward.interleaved in changes:
        with pytest.raises(InputError, match="2 interleaved channels; choose one with --channel"):
            inspected(movie, folder)
        keys |= {"channel": 0, "dt": 0.5}
    if awkward.side_by_side in changes:
        facts = inspected(movie, folder, **keys)
        assert f"--crop 0:{rows},0:{columns} " in said(facts)
        assert not facts["can_be_fitted"]
        keys["crop"] = f"0:{rows},0:{columns}"
    return inspected(movie, folder, **keys)


def check(facts, changes, movie, times, duration):
    assert [facts["frames"], *facts["shape"]] == list(movie.shape)
    assert facts["polarity"] == ("up" if awkward.inverted in changes else "down")
    assert facts["beats"] == pytest.approx(times, abs=2.5)
    assert facts["period"] == pytest.approx(times[1] - times[0], rel=0.003)
    assert facts["duration"] == pytest.approx(duration, rel=0.15)
    assert facts["can_be_fitted"]
    assert all("gaps" in warning or "takes only" in warning for warning in facts["warnings"])


@pytest.mark.parametrize("changes", [(), *SINGLES, *PAIRS], ids=names)
def test_a_paced_heart_is_read_alike_after_any_two_changes(tmp_path, changes):
    facts = after_following_advice(tmp_path, HEART, PERIOD, changes)
    check(facts, changes, HEART, 20.5 + PERIOD * np.arange(5), 0.4 * PERIOD)


@pytest.mark.parametrize(
    "changes", [*SINGLES, *(pytest.param(x, marks=pytest.mark.long) for x in PAIRS)], ids=names
)
def test_so_is_a_real_one(tmp_path, changes):
    movie = np.load(shared_data("cosmas/controlV.npy")).astype(np.float32)
    facts = after_following_advice(tmp_path, movie, 150, changes)
    check(facts, changes, movie, 105.3 + 150 * np.arange(6), 24)


def lit(frames, gain, place=()):
    movie = HEART.copy()
    movie[frames, *place] *= np.reshape(gain, (-1, 1, 1))
    return movie + np.random.default_rng(0).normal(0, 2, movie.shape)


ODD = {
    "a first frame that is a little dim": (slice(1), 0.97),
    "opening frames that are dim by a wave's height": (slice(5), 0.96),
    "a dim ending": (slice(-50, None), 0.96),
    "flashes that last half as long as the waves": (np.arange(270) % PERIOD // 12 == 4, 1.04),
    "one dim frame": (slice(130, 131), 0.9),
    "darkness for most of the movie": (slice(150), 0.03),
    "a slow start": (slice(20), np.arange(20) / 21),
    "an outage that hides a beat": (slice(120, 190), 0.03),
    "a light that is turned up": (slice(190, None), 1.2),
    "flashes weaker than the waves": (slice(15, None, PERIOD), 1.02),
    "flashes on one spot": (slice(17, None, PERIOD), 1.8, np.s_[6:11, 7:12]),
}


@pytest.mark.parametrize("name", ODD)
def test_exactly_the_odd_frames_become_gaps(tmp_path, name):
    facts = inspected(lit(*ODD[name]), tmp_path)
    assert facts["gaps"] == np.arange(len(HEART))[ODD[name][0]].tolist()
    assert (facts["polarity"], facts["period"]) == ("down", pytest.approx(PERIOD, rel=0.005))
    assert facts["can_be_fitted"]


SOUND = {
    **{f"a decay of {x}": (filmed(np.exp(-((T - 20) % 70) / x), 0.5), "up") for x in (1, 2, 4, 12)},
    "a dye that brightens fourfold": (filmed(np.exp(-((T - 20) % 130) / 25), 3), "up"),
    "one beat": (filmed(action_potentials(100)), "down"),
    "an end in the plateau": (filmed(action_potentials(60, 285)), "down"),
    "a start in the plateau": (filmed(action_potentials(-10, 170)), "down"),
    "a spike and a dome": (
        filmed(action_potentials(30, 130, 230) * (1 + 0.5 * np.exp(-np.abs(T % 100 - 32) / 2))),
        "down",
    ),
    "bleaching": (HEART * (0.7 + 0.3 * np.exp(-T[:270] / 150)), "down"),
    "mains flicker": (HEART * (1 + 0.004 * np.sin(T[:270] * 0.63)), "down"),
    "noise as tall as the waves": (np.random.default_rng(0).normal(HEART, 120), "down"),
    "six frames a turn": (900 + 200 * rotor((50, 50), (25, 25), 6, 90, rise=0.3, fall=0.6), "up"),
    "a model that lies still": (action_potentials(60, 200) * np.ones((20, 20)), "up"),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_movie_has_no_gaps_and_no_warning(tmp_path, name):
    facts = inspected(SOUND[name][0], tmp_path)
    assert (facts["warnings"], facts["polarity"]) == ([], SOUND[name][1])


def test_waves_of_any_shape_are_not_taken_for_light():
    movies = {seed: travelling_waves(seed) for seed in range(150)}
    odd = {seed: find_odd_frames(Overview(v, np.ones(len(v)))) for seed, v in movies.items()}
    assert [seed for seed, kinds in odd.items() if kinds] == []


@pytest.mark.parametrize(
    "name", ["controlV.npy", "alternansDiscordantCa_bcl85.npy", "s1s2_p110.npz"]
)
def test_nor_are_real_beats_at_any_frame_rate_and_smoothing(name):
    movie = np.load(shared_data(f"cosmas/{name}"))
    blocks = block_means((movie["movie"] if "npz" in name else movie).astype(np.float32), 2)
    for step, width in itertools.product((1, 2, 3, 4, 5, 6, 8), (0, 1, 2)):
        v = ndimage.gaussian_filter(blocks[::step], (width, width / 2, width / 2))
        odd = find_odd_frames(Overview(v.reshape(len(v), -1), np.ones(len(v))))
        assert not odd, (step, width)


@pytest.mark.parametrize("shape", [(21, 26), (16, 16), (12, 30)])
@pytest.mark.parametrize("frames", [45, 60, 110])
def test_nor_is_a_small_sheet_that_recovers_all_at_once(shape, frames):
    simulation = hpcfit.Simulation("aliev-panfilov", hpcfit.Grid(shape, 0.03))
    current = np.zeros(shape)
    current[:15, :10] = 0.6
    kinetics = dict(D=0.0011, k=9, a=0.12, eps0=0.01, mu1=0.16, mu2=0.2)
    paced = hpcfit.Stimulus(current, start=2.2, duration=1.3, period=41)
    states = simulation.run(
        simulation.state_from(), kinetics, dt=1.75, frames=frames, forcing=paced
    )
    v = np.pad(np.reshape(states[:-1, 0], (frames - 1, -1)), ((1, 0), (0, 0)))
    assert not find_odd_frames(Overview(v, np.ones(frames)))


def test_no_period_is_measured_across_a_long_gap(tmp_path):
    movie = np.where((abs(np.arange(250) - 130) < 60)[:, None, None], np.nan, HEART[:250])
    assert inspected(movie, tmp_path)["period"] is None


def flashed(movie, period, first, length, share):
    is_lit = (np.arange(len(movie)) - first) % period < length
    return movie + share * movie[0] * is_lit[:, None, None]


@pytest.mark.parametrize(("first", "length"), [(60, 15), (100, 5), (104, 1), (113, 2), (126, 2)])
def test_flashes_are_found_after_smoothing(tmp_path, first, length):
    movie = np.load(shared_data("cosmas/controlV.npy")).astype(np.float32)
    smooth = ndimage.gaussian_filter(flashed(movie, 150, first, length, 0.1), (1, 0, 0))
    facts = inspected(awkward.normalised(smooth, 150), tmp_path)
    assert set(range(first + 150, first + 150 + length)) <= set(facts["gaps"])
    assert facts["beats"] == pytest.approx(105.3 + 150 * np.arange(6), abs=2.5)
    assert (facts["polarity"], facts["duration"]) == ("down", pytest.approx(24, rel=0.15))


@pytest.mark.parametrize("treat", [lambda movie, period: movie, awkward.normalised])
def test_flashes_that_hide_the_upstrokes_are_warned_of(tmp_path, treat):
    facts = inspected(treat(flashed(HEART[:250], PERIOD, 19, 9, 0.1), PERIOD), tmp_path)
    assert "gaps hide" in said(facts)
    assert (len(facts["beats"]), facts["period"]) == (4, pytest.approx(PERIOD, rel=0.01))


def test_steps_that_are_the_only_signal_are_kept(tmp_path):
    assert inspected(filmed(T % 100 > 70, 0.1), tmp_path)["gaps"] == []


def test_a_model_that_is_seen_only_as_it_recovers_is_not_turned_over(tmp_path):
    facts = inspected(action_potentials(-10)[:100] * np.ones((20, 20)), tmp_path)
    assert facts["polarity"] == "up"


def test_the_fit_sees_gaps_and_an_earlier_run_sees_what_it_began_with(tmp_path):
    np.save(path := tmp_path / "a.npy", awkward.flashes(HEART, PERIOD))
    keys = {"recording.dx": 1, "recording.dt": 1}
    flashes = sorted([*range(14, 270, PERIOD), *range(15, 270, PERIOD)])
    for more, gaps in ({}, flashes), ({"defaults": 3}, []), ({"recording.odd_frames": False}, []):
        survey = unpack(load_job(path, keys | more)).survey
        for recording in survey.recording, survey.counts:
            assert np.flatnonzero(np.isnan(recording.read()).all((1, 2))).tolist() == gaps


def test_alternating_channels_are_chosen_by_their_place_in_the_file(tmp_path):
    movie = np.stack([HEART, other_dye(HEART), 0.5 * HEART], 1).reshape(-1, *HEART.shape[1:])
    with pytest.raises(InputError, match="--frames 0::3"):
        inspected(movie, tmp_path)
    for keys in {"channel": 1}, {"channel": 1, "frames": "2:"}, {"frames": "1::3"}:
        facts = inspected(movie, tmp_path, **keys)
        assert (facts["polarity"], facts["dt"], facts["warnings"]) == ("up", 3, [])
    assert inspected(movie, tmp_path, channel=1, frames="::2")["polarity"] == "up"
    assert inspected(movie, tmp_path, interleaved=1)["frames"] == len(movie)
    with pytest.raises(InputError, match="change places just after frame 29"):
        inspected(np.delete(movie, 301, 0), tmp_path, channel=0)
    with pytest.raises(InputError, match="--channel 1 is none of those"):
        inspected(HEART, tmp_path, channel=1)


def test_two_pictures_of_one_polarity_are_warned_of(tmp_path):
    whole_view = HEART[:, 6:22, 6:26]
    for picture in HEART, whole_view:
        facts = inspected(np.concatenate([picture, 0.7 * picture], 1), tmp_path)
        assert f"--crop 0:{picture.shape[1]},0:{picture.shape[2]} " in said(facts)


def test_irregular_beats_are_listed_and_stop_a_fit_that_finds_no_source(tmp_path):
    times = [20, 90, 160, 212]
    movie = filmed(np.clip(action_potentials(*times, duration=30), 0, 1))
    facts = inspected(movie, tmp_path)
    assert facts["beats"] == pytest.approx(np.add(times, 1), abs=1.5)
    assert facts["period"] is None
    with pytest.raises(InputError, match=r"irregular.*--frames"):
        hpcfit.fit(movie, dx=1, dt=1, settings={"defaults": 7})
    assert facts["can_be_fitted"]


def test_a_stretch_with_no_whole_wave_is_warned_of(tmp_path):
    assert "no whole wave" in said(inspected(HEART, tmp_path, frames="35:75"))


def test_a_picture_that_jumps_is_warned_of(tmp_path):
    movie = np.concatenate([HEART[:140], np.roll(HEART[140:], 1, 2)])
    assert "jumps at frame 140" in said(inspected(movie, tmp_path))


def test_gaps_are_numbered_as_in_the_file(tmp_path):
    assert inspected(lit(slice(130, 131), 0.9), tmp_path, frames="10::2")["gaps"] == [130]


def test_a_ratio_leaves_out_a_dark_background(tmp_path):
    dark = np.random.default_rng(0).poisson(3, (2, *HEART.shape))
    above, below = np.where(HEART > 500, [HEART, HEART[:1] + dark[0]], dark)
    for movie in np.stack([above, below], 1), np.stack([above, below], 1).reshape(-1, 28, 32):
        facts = inspected(movie, tmp_path, channel="0/1")
        assert (facts["polarity"], len(facts["beats"]), facts["warnings"]) == ("down", 5, [])


def test_values_that_mark_a_gap_are_one(tmp_path):
    movie = HEART.copy()
    movie[100], movie[50, 9, 9] = 9.96921e36, -3.4e38
    assert inspected(movie, tmp_path)["gaps"] == [100]


def test_noise_alone_stops_a_fit():
    with pytest.raises(InputError, match="noise and no waves"):
        hpcfit.fit(filmed(0 * T), dx=1, dt=1)


def test_a_wave_with_no_steep_side_has_a_polarity_in_doubt(tmp_path):
    facts = inspected(filmed(np.cos(T * np.pi / 50) ** 8), tmp_path)
    assert facts["polarity"] == "down"
    assert "recording.polarity" in said(facts)


def test_motion_needs_no_rotor(tmp_path):
    twitch = beats(10 + np.hypot(*np.indices((48, 64))) / 6, 40, 130, rise=1.5, fall=2.5)
    speed, rng = np.abs(np.gradient(twitch, axis=0)), np.random.default_rng(0)
    speckle = rng.exponential(600, speed.shape[1:])
    facts = inspected(3 + speed * speckle, tmp_path)
    assert facts["signal"] == "motion"
    assert (facts["period"], facts["duration"]) == pytest.approx((40, 16), rel=0.05)
    assert inspected(3 + twitch * speckle, tmp_path)["signal"] == "voltage"
    assert "--signal motion" in said(inspected(rng.normal(20 + 600 * speed), tmp_path))


@pytest.mark.parametrize("kind", ["unipolar", "bipolar"])
def test_electrograms_are_recognised_in_any_order_of_leads(tmp_path, kind):
    rng = np.random.default_rng(0)
    age = (np.arange(900)[:, None] - rng.uniform(40, 90, 50) + 100) % 300 - 100
    leads = -age / 3 * np.exp(-(age**2) / 50) + 0.1 * np.exp(-(((age - 120) / 25) ** 2))
    leads = leads if kind == "unipolar" else np.gradient(leads, axis=0)
    leads = rng.normal(leads * rng.uniform(1, 3, 50), 0.003)
    for matrix in leads, leads.T:
        facts = inspected(matrix, tmp_path)
        assert (facts["signal"], facts["frames"], facts["can_be_fitted"]) == (kind, 900, False)
    with pytest.raises(InputError, match=r"electrograms, as a matrix of 50 leads.*--signal"):
        hpcfit.fit(leads, dx=1, dt=1)


def test_leads_are_not_taken_for_a_cable(tmp_path):
    leads = beats(np.random.default_rng(0).uniform(0, 40, 60), 40, 200)
    assert "matrix of leads" in said(inspected(leads, tmp_path))


def test_a_large_movie_is_seen_in_an_excerpt(tmp_path, monkeypatch):
    monkeypatch.setattr("hpcfit.recipes.first_look.VALUES", 400 * 32 * 32)
    facts = inspected(paced_heart(400, (64, 64)), tmp_path)
    assert (facts["frames"], facts["shape"], facts["inspected_frames"]) == (400, [64, 64], 200)
    assert facts["beats"] == pytest.approx([20.5, 80.5, 140.5], abs=1)
    assert "--frames at 200" in said(facts)


@pytest.mark.parametrize("premature", [70, 90, 110, 130])
def test_a_real_premature_beat(premature):
    facts = inspected(shared_data(f"cosmas/s1s2_p{premature}.npz"), dx=1, dt=1)
    assert np.diff(facts["beats"][:4]) == pytest.approx([150, 150, premature], abs=2)
    assert (len(facts["beats"]), facts["polarity"], facts["can_be_fitted"]) == (5, "up", True)


def test_a_real_motion_signal_with_every_frame_repeated():
    facts = inspected(shared_data("monolayer/monolayer_regular.gif"), dx=1, dt=1)
    assert (facts["signal"], facts["gaps"]) == ("motion", list(range(1, 100, 2)))


def test_real_electrograms_as_a_matrix_and_as_a_table(tmp_path):
    path = shared_data("sock490/rsm10jan01-cs-0004.mat")
    leads = scipy.io.loadmat(path, simplify_cells=True)["ts"]["potvals"].T
    places = np.loadtxt(shared_data("sock490/490sock.pts")).T
    rows = [*zip("xyz", places, strict=True), *enumerate(leads)]
    text = "\n".join(",".join(map(str, [name, *values])) for name, values in rows)
    (tmp_path / "a.csv").write_text(text)
    for facts in inspected(tmp_path / "a.csv"), inspected(path, var="ts.potvals", dx=1):
        assert (facts["signal"], facts["frames"], facts["shape"]) == ("unipolar", 712, [490])


@pytest.mark.parametrize("frames", [70, 100, 160])
def test_motion_is_recognised_over_any_number_of_beats(tmp_path, frames):
    cycle = (np.arange(frames)[:, None, None] - 0.15 * np.indices((64, 64))[1]) / 26 % 1
    speed = np.exp(-(((cycle - 0.12) / 0.05) ** 2)) + 0.6 * np.exp(-(((cycle - 0.45) / 0.08) ** 2))
    rng = np.random.default_rng(0)
    facts = inspected(60 * np.abs(rng.normal(rng.normal(size=(64, 64)) * speed, 0.1)), tmp_path)
    assert (facts["signal"], facts["period"]) == ("motion", pytest.approx(26, rel=0.02))
