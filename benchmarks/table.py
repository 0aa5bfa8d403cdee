"""Measurements as a Markdown table."""

from statistics import median

from benchmarks.measure import Measurement

HEADER = (
    "| Work | Library | First call | Warm call (median) | Peak memory "
    "| First time / pyroda's | Warm time / pyroda's |\n"
    "|---|---|---:|---:|---:|---:|---:|"
)


def duration(seconds: float) -> str:
    if seconds < 0.9995e-3:
        return f"{1e6 * seconds:.3g} µs"
    return f"{seconds:.2f} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def ratio(value: float) -> str:
    return f"{value:.2f}" if value >= 0.1 else f"{value:.2g}"


def format_rows(title: str, measurements: list[Measurement]) -> str:
    reference = median(measurements[0].seconds[1:])
    lines = []
    for measurement in measurements:
        warm = median(measurement.seconds[1:])
        cells = [
            "" if lines else title,
            measurement.name,
            duration(measurement.seconds[0]),
            duration(warm),
            f"{measurement.peak_mebibytes:.0f} MiB",
            ratio(measurement.seconds[0] / measurements[0].seconds[0]),
            ratio(warm / reference),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)
