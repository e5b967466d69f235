"""The .adj file: the statistics of the adjustment, its measurements and its coordinates."""

from typing import BinaryIO

from bignet._errors import counted
from bignet.formats.listings.measurements import Measurements
from bignet.formats.listings.stations import coordinate_types, write_coordinates
from bignet.formats.listings.subject import FREE_SIGMA_M, HELD_SIGMA_M, RULE, Subject, fields
from bignet.results.summary import Summary


def write_adj(subject: Subject, file: BinaryIO) -> None:
    subject.need_observed_values()
    subject.need_all_figures()
    summary, measurements = subject.summary, Measurements(subject)
    settings = {
        "Constrained Station S.D. (m):": f"{HELD_SIGMA_M:g}",
        "Free Station S.D. (m):": f"{FREE_SIGMA_M:g}",
        "Maximum iterations:": str(summary.options.max_iterations),
        "Test confidence interval:": "95.0%",
        "Uncertainties SD(e,n,up):": "68.3% (1 sigma)",
    }
    about = {**subject.reference(), **settings, **coordinate_types(subject), **subject.scaling()}
    file.write(subject.header("ADJUSTMENT", about))
    file.write(_statistics(summary, measurements).encode())
    measurements.write(file)
    file.write(b"\n")
    write_coordinates(subject, file)


def _statistics(summary: Summary, measurements: Measurements) -> str:
    """A set of directions has no orientation among the unknowns, and one measurement less."""
    outliers, reliability = measurements.totals()
    unknowns, factor = summary.unknowns - measurements.sets, measurements.chi_squared / max(summary.dof, 1)
    minutes, seconds = divmod(round(sum(summary.timings.values()), 6), 60)
    solution = {"SOLUTION": "Converged", "Total time": f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"}
    totals = {
        "Number of unknown parameters": str(unknowns),
        "Number of measurements": str(summary.dof + unknowns - summary.defect)
        + (f"  ({counted(outliers, 'potential outlier').replace(',', '')})" if outliers else ""),
        "Degrees of freedom": str(summary.dof),
        "Chi squared": f"{measurements.chi_squared:.2f}",
        "Rigorous Sigma Zero": f"{factor:.3f}",
        "Global (Pelzer) Reliability": f"{reliability:<8.3f}(excludes non redundant measurements)",
    }
    lower, upper, verdict = 0.0, 0.0, "NO REDUNDANCY"
    if summary.dof:
        from scipy.special import chdtri

        lower, upper = chdtri(summary.dof, [0.975, 0.025]) / summary.dof
        verdict = f"*** {'WARNING' if factor < lower else 'FAILED' if factor > upper else 'PASSED'} ***"
    test = {"Chi-Square test (95.0%)": f"{f'{lower:.3f} < {factor:.3f} < {upper:.3f} ':30}{verdict:>15}"}
    return f"{RULE}\n{fields(solution)}\n{fields(totals)}\n{fields(test)}\n\n"
