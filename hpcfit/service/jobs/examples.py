"""The ready-made files of jobs/, from a checkout or from an installed wheel."""

from pathlib import Path

from hpcfit.errors import InputError, suggestion


def example_files() -> dict[str, Path]:
    package = Path(__file__).parents[2]
    folder = package / "jobs" if (package / "jobs").is_dir() else package.parent / "jobs"
    return {path.name.removesuffix(".toml"): path for path in sorted(folder.glob("[!._]*"))}


def example_text(name: str) -> str:
    files, name = example_files(), name.removesuffix(".toml")
    if name not in files:
        raise InputError(f"no example '{name}'; {suggestion(name, files)}")
    return files[name].read_text(encoding="utf-8")
