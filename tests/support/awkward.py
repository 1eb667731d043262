"""What laboratories do to a movie before they save it. Each change takes (time, y, x) counts."""

import numpy as np
from scipy import ndimage

from support.drawn import beats

PERIOD = 60


def paced_heart(frames=270, shape=(28, 32), gain=-0.05, seed=0, **shaping):
    """An oval heart under a dye, paced from its upper left. Its first beat begins at frame 20."""
    y, x = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    oval = np.hypot((y - 0.5) / 0.47, (x - 0.5) / 0.45)
    wave = beats(20 + 14 * np.hypot(y - 0.3, x - 0.3), PERIOD, frames, **{"fall": 3.5} | shaping)
    light = np.where(oval < 1, 3000 * (1 - 0.4 * oval**2), 120)
    noise = np.random.default_rng(seed).normal(0, 4, wave.shape)
    return np.rint(light * (1 + gain * wave * (oval < 1)) + noise).astype(np.float32)


def other_dye(movie):
    """Slower, dimmer and the other way up, as calcium is beside a voltage."""
    rest = np.nanmedian(movie, 0)
    change = np.clip(movie - rest, *np.nanquantile(movie - rest, [0.06, 0.94], axis=0))
    change = ndimage.gaussian_filter1d(np.concatenate([change[:3], change[:-3]]), 1.5, axis=0)
    noise = np.random.default_rng(1).normal(0, 0.03 * np.nanstd(change), movie.shape)
    return 0.6 * rest + 0.6 * np.nanmax(np.abs(change)) - change + noise


def _lit(movie, frames, share):
    changed = movie.copy()
    noise = np.random.default_rng(2).normal(0, 1e-3 * np.nanmean(movie), changed[frames].shape)
    changed[frames] = changed[frames] * np.reshape(share, (-1, 1, 1)) + noise
    return changed


def dim_first_frame(movie, period):
    return _lit(movie, slice(1), 0.9)


def dark_first_frame(movie, period):
    return _lit(movie, slice(1), 0.02)


def light_comes_on(movie, period):
    return _lit(movie, slice(12), np.clip(np.arange(-6, 6) / 6, 0.02, 1))


def light_goes_off(movie, period):
    return _lit(movie, slice(-3, None), 0.02)


def blank_frames(movie, period):
    return np.where(np.isin(np.arange(len(movie)), [41, 42, 170])[:, None, None], 0, movie)


def flashes(movie, period):
    changed = movie.copy()
    changed[14::period] += 0.1 * np.nanmedian(movie, 0)
    changed[15::period] += 0.03 * np.nanmedian(movie, 0)
    return changed


def repeats(movie, period):
    changed = movie.copy()
    changed[7::11] = movie[6:-1:11]
    return changed


def stamped(movie, period):
    changed = movie.copy()
    digits = np.random.default_rng(3).integers(0, 153, (len(movie), 14))
    changed[:, 0, :14] = digits * np.nanmax(movie) / 40_000
    return changed


def normalised(movie, period):
    smooth = ndimage.gaussian_filter(movie, (1, 0.7, 0.7))
    return (smooth - smooth.min(0)) / np.maximum(np.ptp(smooth, axis=0), 1e-9)


def scaled_as_a_whole(movie, period):
    return (movie - np.nanmin(movie)) / (np.nanmax(movie) - np.nanmin(movie))


def cut_out(movie, period):
    y, x = np.indices(movie.shape[1:]) / np.reshape(movie.shape[1:], (2, 1, 1))
    return movie * (np.hypot(y - 0.5, x - 0.5) < 0.47)


def inverted(movie, period):
    return np.nanmax(movie) + np.nanmin(movie) - movie


def interleaved(movie, period):
    return np.stack([movie, other_dye(movie)], 1).reshape(-1, *movie.shape[1:])


def side_by_side(movie, period):
    return np.concatenate([movie, other_dye(movie)], 2)


def time_last(movie, period):
    return np.moveaxis(movie, 0, -1)


# In the order in which they can befall one movie.
CHANGES = (
    *(dim_first_frame, dark_first_frame, light_comes_on, light_goes_off, flashes, blank_frames),
    *(repeats, stamped, normalised, scaled_as_a_whole, inverted, cut_out),
    *(side_by_side, interleaved, time_last),
)
