"""What the shape of traces says about them. Each function takes (time, trace), in any units."""

import numpy as np
from scipy import fft, ndimage

MOST_TRACES = 256
ELECTROGRAM_SHARE = 0.5  # of the leads


def some_traces(v: np.ndarray, count: int = MOST_TRACES) -> np.ndarray:
    """Of (time, *space): evenly many of those that are mostly observed and not constant."""
    traces = v.reshape(len(v), -1)
    for _ in range(2):  # the first round may meet only background, if the tissue is small
        picked = np.linspace(0, traces.shape[1] - 1, min(traces.shape[1], 4 * count)).astype(int)
        sample = traces[:, picked]
        known = np.isfinite(sample).sum(0)
        usable = (2 * known >= known.max()) & (np.fmax.reduce(sample) > np.fmin.reduce(sample))
        if usable.sum() >= min(count / 8, len(picked)):
            break
        traces = traces[:, np.fmax.reduce(traces) > np.fmin.reduce(traces)]
        if not traces.size:
            return traces
    return sample[:, usable][:, :: max(1, usable.sum() // count)]


def without_gaps(traces: np.ndarray) -> np.ndarray:
    """Joined by straight lines, in double precision. A trace of gaps alone becomes zero."""
    filled, frames = traces.astype(float), np.arange(len(traces))
    for trace in filled.T if not np.isfinite(filled).all() else ():
        known = np.isfinite(trace)
        trace[:] = np.interp(frames, frames[known], trace[known]) if known.any() else 0
    return filled


def without_spikes(traces: np.ndarray) -> np.ndarray:
    """A median of three, so that no single frame decides anything."""
    padded = np.concatenate([traces[1:2], traces, traces[-2:-1]])
    low, high = np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:])
    return np.clip(traces, low, high)


def detrended(traces: np.ndarray, degree: int = 2) -> np.ndarray:
    trend = np.linalg.qr(np.vander(np.linspace(-1, 1, len(traces)), degree + 1))[0]
    centred = traces - traces.mean(0)
    return centred - trend @ (trend.T @ centred)


def shared_power(steady: np.ndarray) -> np.ndarray:
    """What two neighbouring frames share is signal, and not noise."""
    return np.maximum(np.mean(steady[1:] * steady[:-1], 0), 0)


def stronger(steady: np.ndarray) -> np.ndarray:
    """Which traces have at least a third of the amplitude of the strong ones."""
    power = shared_power(steady)
    return power >= np.quantile(power, 0.9) / 9


def autocorrelation(steady: np.ndarray) -> np.ndarray:
    """By lag, up to two thirds of their length. Every trace counts alike."""
    scaled = steady / np.maximum(steady.std(0), 1e-300)
    size = fft.next_fast_len(2 * len(steady), real=True)
    power = np.mean(np.abs(fft.rfft(scaled, size, axis=0)) ** 2, 1)
    return fft.irfft(power, size)[: max(2, len(steady) * 2 // 3)] / len(steady)


def memory(steady: np.ndarray) -> int:
    """The lag at which the signal has forgotten half of itself: about half a wave's duration."""
    likeness = autocorrelation(steady)
    return int(np.argmax(np.append(likeness, -1)[1:] < likeness[1] / 2)) + 1


def repetition(steady: np.ndarray) -> tuple[int, float]:
    """The lag at which they best repeat, and how well, from 0 to 1."""
    likeness = autocorrelation(steady)
    later = np.where(np.cumsum(likeness < 0) > 0, likeness, 0)
    return int(later.argmax()), float(later.max())


def swings(traces: np.ndarray) -> np.ndarray:
    """Each trace's greatest rise, and its greatest fall, as two rows."""
    calm = without_spikes(traces)
    return np.array([(x - np.minimum.accumulate(x)).max(0) for x in (calm, -calm)])


def asymmetry(traces: np.ndarray) -> np.ndarray:
    """Each trace's skewness of slopes: positive if it rises more steeply than it falls.

    The slopes are taken over the span that shows it best, which noise makes longer. Among three
    or more cycles, the one steepest edge has no say, as it may be a step in the light.
    """
    steady = detrended(without_spikes(without_gaps(traces)), 1)
    strong, best = stronger(steady), np.zeros(traces.shape[1])
    lag, likeness = repetition(steady[:, strong])
    has_spare_edge = likeness > 0.2 and len(steady) > 3 * lag
    for span in 2 ** np.arange(int(np.log2(max(1, memory(steady[:, strong]) / 2))) + 1):
        calm = ndimage.uniform_filter1d(steady, span, axis=0)
        slopes = calm[span:] - calm[:-span]
        if has_spare_edge:
            steepest = np.abs(slopes[:, strong]).mean(1).argmax()
            slopes = slopes[np.abs(np.arange(len(slopes)) - steepest) > span + 1]
        slopes -= slopes.mean(0)
        squares = slopes * slopes
        skewness = np.mean(squares * slopes, 0) / np.maximum(squares.mean(0), 1e-200) ** 1.5
        if np.abs(skewness[strong]).mean() >= np.abs(best[strong]).mean():
            best = skewness
    return np.where(strong, best, np.nan)


def electrogram_kind(traces: np.ndarray) -> str | None:
    """Unipolar or bipolar, if most traces swing to both sides of their rest at their sharpest.

    An action potential's upstroke starts from rest, or from a decay that is slowing down. An
    electrogram's sharpest deflection is approached, or left, ever faster the other way.
    """
    if min(len(traces), 16 * traces.shape[1]) < 16:
        return None
    filled = without_gaps(traces)
    filled = filled[:, stronger(detrended(filled))]
    is_biphasic, is_one_way = np.transpose([_steepest_edge(trace) for trace in filled.T])
    if is_biphasic.mean() <= ELECTROGRAM_SHARE:
        return None
    return "unipolar" if abs(is_one_way.mean()) > 0.5 else "bipolar"


def _steepest_edge(trace: np.ndarray) -> tuple[bool, float]:
    """Whether its steepest edge runs from one side of its rest to the other, and its direction."""
    slopes = np.diff(trace)
    edge = int(np.abs(slopes).argmax())
    sign = np.sign(slopes[edge])
    rising, noise = sign * trace, 1.5 * np.median(np.abs(np.diff(slopes)))
    against = np.flatnonzero(sign * slopes <= 0)
    first = int(against[against < edge].max(initial=-1)) + 1
    last = int(against[against > edge].min(initial=len(slopes)))
    height = rising[last] - rising[first]
    width = max(1, round(height / abs(slopes[edge] or 1)))
    if height < 8 * noise or first < 2 * width:
        return False, sign
    near, far = (rising[max(0, first - n * width)] for n in (4, 8))
    approach = near - rising[first]
    returns = rising[last] - rising[min(len(trace) - 1, last + 8 * width)]
    opening = rising[: len(trace) // 10 + 1]
    begins_at_rest = np.ptp(opening) < 0.05 * height and len(trace) < 100 * width  # one complex
    unrest = ndimage.uniform_filter1d(np.abs(slopes), 4 * width)
    rest = np.median(opening if begins_at_rest else rising[1:][unrest <= np.quantile(unrest, 0.25)])
    least = 0.02 * height if begins_at_rest else max(0.1 * height, 1.5 * (far - near))
    is_two_sided = 0.1 * height < rest - rising[first] < 0.9 * height
    return bool(approach > max(least, 3 * noise) and is_two_sided and returns > 0.1 * height), sign
