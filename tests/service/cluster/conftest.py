import pytest
from support.cases import adam, result_bits
from support.commands import hpcfit
from support.slurm import private_slurm


@pytest.fixture(scope="session")
def default_slurm():
    with private_slurm(warns=False) as slurm:
        yield slurm


@pytest.fixture
def slurm(default_slurm, tmp_path):
    """On which preemption sends only SIGTERM."""
    yield default_slurm
    default_slurm.run("scancel", "--me")
    default_slurm.drain(tmp_path)


@pytest.fixture(scope="session")
def job(tmp_path_factory, cable):
    """A fit of many short horizons, which is long enough to be caught in the middle."""
    return cable.job_file(
        tmp_path_factory.mktemp("job") / "job.toml", adam(epochs=200, count=41, last=40)
    )


@pytest.fixture(scope="session")
def undisturbed(job):
    hpcfit("fit", job, "--out", job.parent / "undisturbed")
    return result_bits(job.parent / "undisturbed")


@pytest.fixture
def profile(tmp_path):
    def write(text=""):
        (tmp_path / "profile.toml").write_text(f"cpus = 2\n{text}")
        return tmp_path / "profile.toml"

    return write
