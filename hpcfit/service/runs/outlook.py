"""How much of a run is done, and how long the rest should take."""

from dataclasses import dataclass

TELLING = 0.05  # of the whole cost; before that, the time has mostly gone into compiling


@dataclass
class Outlook:
    """The running stage goes on at its own pace, and the later ones at that of all so far.

    Args:
        began: The time at which this process took the run up.
        progress: That of the running stage, at the last report.
        worked: The cost of all that it has done, without the stages that were passed over.
        first: The time and the progress at the running stage's first report.
    """

    began: float
    progress: float = 0.0
    worked: float = 0.0
    first: tuple[float, float] | None = None

    def after_a_chunk(
        self, costs: list[float], index: int, progress: float, now: float
    ) -> tuple[float, float | None]:
        """The fraction that is done, and the seconds left if anything tells them yet."""
        self.worked += costs[index] * (progress - self.progress)
        since, start = self.first or (now, progress)
        self.progress, self.first = (progress, (since, start)) if progress < 1 else (0.0, None)
        fraction = (sum(costs[:index]) + costs[index] * progress) / sum(costs)
        if self.worked <= 0 or (self.worked < TELLING * sum(costs) and progress <= start):
            return fraction, None
        usual = (now - self.began) / self.worked
        own = (now - since) / (progress - start) if progress > start else usual * costs[index]
        if self.worked < TELLING * sum(costs):
            usual = own / costs[index]
        return fraction, own * (1 - progress) + usual * sum(costs[index + 1 :])
