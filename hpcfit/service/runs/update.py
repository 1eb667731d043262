"""How far a running fit has come."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Update:
    stage: str
    stage_ended: bool
    fraction: float
    seconds_left: float | None
    loss: float
    parameters: dict[str, float]

    def line(self) -> str:
        left = f", about {clock(self.seconds_left)} left" if self.seconds_left else ""
        values = " ".join(f"{name}={value:.5g}" for name, value in self.parameters.items())
        return f"{self.fraction:4.0%} {self.stage}: loss {self.loss:.2e}{left}; {values}"


def clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{rest:02d}"
