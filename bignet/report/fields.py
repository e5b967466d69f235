"""The terminal summary of `bignet collocate`."""

from typing import TYPE_CHECKING

from bignet._errors import one_line
from bignet.report.terminal import aligned, largest

if TYPE_CHECKING:
    from bignet._api.collocating import Field

_SHOWN = 5


def describe_field(field: "Field") -> str:
    rows = [
        ["Value", "Model", "Stations", "Length m", "Signal sd", "Noise sd", "Left-out rms", "Unit weight", "Outliers"]
    ]
    outliers = []
    for name, fit in field.summary["components"].items():
        figures = (fit[key] for key in ("signal_sd", "noise_sd", "leave_one_out_rms", "unit_weight_error"))
        shown = ["" if figure is None else f"{figure:.3g}" for figure in figures]
        length = f"{fit['length']:,.0f}" if fit["length"] >= 100 else f"{fit['length']:.3g}"
        rows.append([name, fit["model"], f"{fit['stations']:,}", length, *shown, f"{fit['outliers']:,}"])
        for row in largest(field.stations, abs(field.stations[f"w_{name}"].to_numpy()), min(fit["outliers"], _SHOWN)):
            outliers.append([name, row["id"], f"{row[f'observed_{name}']:.4g}", f"{row[f'w_{name}']:.1f}"])
    lines = aligned(rows, 2)
    if outliers:
        lines += [
            "",
            "Stations that their neighbours contradict",
            *aligned([["Value", "Station", "Observed", "w"], *outliers], 2),
        ]
    if warnings := field.summary["warnings"]:
        lines += ["", *(f"Warning: {warning}" for warning in warnings)]
    return "\n".join(map(one_line, lines))
