"""What a row finds, and how it is printed: as a line of a Markdown table."""

from dataclasses import dataclass
from statistics import median

HEADER = "| Measure | Turnwire | Beside | Ratio | Goal |\n|---|---|---|---|---|"
UNITS = {"µs": 1e-6, "ms": 1e-3, "KiB": 1024, "MiB": 2**20, "%": 0.01}


@dataclass
class Figure:
    measure: str
    unit: str
    #: One for each round, in seconds or bytes.
    samples: list[float]
    #: What they are compared with, round by round, and its name.
    beside: list[float] | None = None
    beside_name: str = "relay"
    #: For the ratio if there is one, and otherwise for the figure in its unit.
    at_most: float | None = None

    def __str__(self):
        value, beside, ratio, goal = median(self.samples) / UNITS.get(self.unit, 1), "", "", ""
        if self.beside:
            value = median(ours / theirs for ours, theirs in zip(self.samples, self.beside, strict=True))
            beside, ratio = f"{self.beside_name}: {self._summary(self.beside)}", f"{value:.2f}"
        if self.at_most is not None:
            goal = f"≤ {self.at_most:g}" + ("" if value <= self.at_most else ", missed")
        return f"| {self.measure} | {self._summary(self.samples)} | {beside} | {ratio} | {goal} |"

    def _summary(self, samples):
        low, middle, high = (_rounded(pick(samples) / UNITS.get(self.unit, 1)) for pick in (min, median, max))
        return f"{middle} {self.unit}".strip() + (f" ({low} to {high})" if len(samples) > 1 else "")


def per(count, samples):
    return [sample / count for sample in samples]


def percentile(values, percent):
    return sorted(values)[len(values) * percent // 100]


def _rounded(value):
    return f"{float(f'{value:.3g}'):,g}"
