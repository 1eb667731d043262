"""What must hold for any input. Hypothesis draws the same examples in every run."""

import functools
import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.cases import GUESS

import hpcfit
from hpcfit.geometry.view import FieldOfView
from hpcfit.parallel.layout import Layout
from hpcfit.recipes.tissue import geometry_of
from hpcfit.service.jobs.job import Job
from hpcfit.service.jobs.job_files import load_job, to_toml

seeded = functools.partial(settings, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)
positive = st.floats(1e-9, 1e9)


@st.composite
def grids(draw):
    """A few shapes, as each is compiled; and a conductivity that may have maps and fibres."""
    shape = draw(st.sampled_from([(11,), (6, 7), (3, 4, 5)]))
    rng = np.random.default_rng(draw(seeds))
    grid = hpcfit.Grid(
        shape,
        draw(st.sampled_from([0.5, (0.3, 0.4, 0.5)[: len(shape)]])),
        rng.random(shape) < 0.8 if draw(st.booleans()) else None,
        stencil=draw(st.sampled_from([5, 9])),
        ring=len(shape) == 1 and draw(st.booleans()),
    )
    ranges = (
        {"D": 2, "D_ani": 2, "fibre_angle": 180}
        if len(shape) == 2 and draw(st.booleans())
        else {"D": 2}
    )
    size = shape if draw(st.booleans()) else ()
    return grid, {name: jnp.asarray(rng.uniform(0, top, size)) for name, top in ranges.items()}


@st.composite
def clouds(draw):
    counts, rng = draw(st.sampled_from([(8, 6), (5, 4, 4)])), np.random.default_rng(draw(seeds))
    position = np.indices(counts).reshape(len(counts), -1).T * 1.0
    position += draw(st.floats(0, 0.2)) * rng.uniform(-1, 1, position.shape)
    particles = hpcfit.Particles.from_points(position, 1.0, rng.standard_normal(position.shape))
    return particles, {"D": draw(st.floats(0.1, 2)), "D_ani": draw(st.floats(0, 2))}


def assert_symmetric_and_conservative(u, v, by_u, by_v):
    scale = np.abs(by_u).sum() + np.abs(by_v).sum()
    assert scale > 0
    assert abs(np.sum(by_v, dtype=float)) < 1e-6 * scale
    assert abs(np.sum(u * by_v - v * by_u, dtype=float)) < 1e-6 * scale


# beartype, which checks the shapes, draws at random which item of a tuple to look at.
@pytest.mark.filterwarnings("ignore:Do not use the `random` module")
@seeded(max_examples=40)
@given(st.one_of(grids(), clouds()), seeds)
def test_diffusion_is_symmetric_and_conserves_mass(case, seed):
    geometry, conductivity = case
    u, v = jnp.asarray(np.random.default_rng(seed).random((2, *geometry.shape)))
    diffuse = jax.jit(type(geometry).diffusion)
    assert_symmetric_and_conservative(
        u, v, *(geometry.mass * diffuse(geometry, x, conductivity) for x in (u, v))
    )


def _diffuse_each(geometry, fields, values):
    return jnp.stack([geometry.diffusion(x, {"D": 1.0}) for x in fields]), None


@seeded(max_examples=8)
@given(st.sampled_from([((9, 14), (2, 3)), ((8, 9, 4), (2, 2, 1)), ((12,), (3,))]), seeds)
def test_so_does_diffusion_that_is_split_over_devices(case, seed):
    (shape, splits), rng = case, np.random.default_rng(seed)
    view = FieldOfView(
        shape=shape, spacing=(0.5,) * len(shape), origin=(), mask=rng.random(shape) < 0.8
    )
    layout, fields = Layout.create(shape, 1, splits), rng.random((2, *shape), np.float32)
    geometry = geometry_of(view, layout, 9, ring=len(shape) == 1)
    diffused, _ = layout.run_one(_diffuse_each, geometry, layout.scatter(fields[None]), None)
    assert_symmetric_and_conservative(*fields, *layout.gather(diffused)[0])


def in_units(parameters, length, time):
    powers = {"D": length**2 / time, "k": 1 / time, "eps0": 1 / time}
    return {name: value * powers.get(name, 1) for name, value in parameters.items()}


@pytest.fixture(scope="module")
def fit_of(spiral):
    @functools.cache
    def fit(length=1.0, time=1.0, transposed=False, mirrored=()):
        movie = np.flip(spiral.states[:, 0], mirrored)
        result = hpcfit.fit(
            movie.swapaxes(1, 2) if transposed else movie,
            dx=0.03 * length,
            dt=1.75 * time,
            guess=in_units(GUESS, length, time),
            members=1,
            devices=1,
        )
        hidden = result.read("r_last") * time
        return in_units(result.parameters, 1 / length, 1 / time), np.flip(
            (hidden.T if transposed else hidden)[None], mirrored
        )

    return fit


@seeded(max_examples=3)
@example(1000.0, 0.001, True, (2,))
@given(
    st.floats(1e-3, 1e3), st.floats(1e-3, 1e3), st.booleans(), st.sampled_from([(1,), (2,), (1, 2)])
)
def test_a_fit_is_unchanged_by_units_transposition_and_mirroring(
    fit_of, length, time, transposed, mirrored
):
    (parameters, hidden) = fit_of(length, time, transposed, mirrored)
    (expected, its_hidden) = fit_of()
    assert parameters == pytest.approx(expected, rel=2e-4)
    np.testing.assert_allclose(hidden, its_hidden, atol=1e-3)


def table(required=None, **optional):
    return st.fixed_dictionaries(required or {}, optional=optional)


UNDECODED = "\N{REPLACEMENT CHARACTER}"  # a job that holds it is refused as wrongly encoded
names = st.text(st.characters(exclude_categories=["Cs"], exclude_characters=UNDECODED), max_size=8)
paths = st.text(
    st.characters(exclude_categories=["Cs"], exclude_characters="\0/." + UNDECODED), min_size=1
).map("/{}.nc".format)
counts, choices = st.integers(1, 8), st.sampled_from([True, False, "auto"])
horizons = table({"length": counts, "epochs": counts}, count=counts, stride=st.integers(0, 9))
stimuli = table(
    {"amplitude": st.floats(-9, 9), "duration": positive},
    box=st.lists(st.tuples(positive, positive)),
)
jobs = table(
    seed=st.integers(0, 2**31 - 1),
    defaults=st.sampled_from([1, 2, 3, 4]),
    recording=table(
        path=paths,
        var=names,
        dx=positive,
        dt=positive,
        condition=choices,
        frames=st.from_regex(r"[0-9]{0,3}:-?[0-9]", fullmatch=True),
    ),
    model=table(name=names, guess=st.dictionaries(names, positive), free=st.lists(names)),
    tissue=table(
        stencil=st.sampled_from(["auto", 5, 9]),
        mask=paths,
        anisotropic=choices,
        fields=st.just("auto") | st.lists(names),
    ),
    stimulus=st.lists(stimuli, max_size=2),
    sources=table(pacing=choices, foci=st.just("auto") | st.integers(0, 8)),
    simulate=table(
        {"dt": positive, "frames": counts},
        shape=st.lists(st.integers(2, 9), max_size=3),
        stimulus=st.lists(stimuli, max_size=1),
    ),
    solver=table(steps=counts, tolerance=positive),
    fit=table(
        method=st.sampled_from(["synchronise", "adam"]),
        rim=st.integers(0, 9),
        refine=choices,
        standard_errors=choices,
    ),
    adam=table(horizons=st.lists(horizons, max_size=2), rate=positive, loss=table(phase=positive)),
    learned=table(prior=st.booleans(), perceptual=positive, prior_weights=paths),
    ensemble=table(members=counts, starts=paths, drop=st.booleans()),
    devices=table(count=counts, split=st.lists(counts), memory_gb=positive),
    checkpoint=table(seconds=positive),
    study=table(
        recordings=st.lists(paths),
        seeds=st.lists(counts),
        sweep=st.dictionaries(names, st.lists(positive)),
    ),
)


@seeded(max_examples=150)
@given(jobs)
def test_a_job_written_out_and_read_back_is_equal(tmp_path_factory, data):
    job, path = Job.model_validate(data), tmp_path_factory.getbasetemp() / "round-trip.toml"
    path.write_text(to_toml(job), encoding="utf-8")
    assert load_job(path, {}) == job
    assert tomllib.loads(to_toml(job))["seed"] == data.get("seed", 0)
