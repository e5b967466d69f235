"""Uncertainty that the adjustment does not know of: type B, and that of the geoid. It changes no coordinate."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from bignet._errors import bad_input, counted, some
from bignet._jit import Floats
from bignet._notices import warn
from bignet.geodesy.ellipsoid import Ellipsoid
from bignet.geodesy.grids import interpolate
from bignet.network.tables import Stations, Tables, lookup, nullable
from bignet.preparation.rule_file import NAME_WIDTH, STATION, RuleFile
from bignet.quality.precision import LINE_95, circle_95, error_ellipses

_SIGMA_WIDTH = 13
_COMPONENTS = {
    letter: (letter, word, f"sd_{letter}", f"sigma_{letter}", f"s{letter}")
    for letter, word in zip("enu", ("east", "north", "up"), strict=True)
}
_TEXT_ENDINGS = (".csv", ".txt", ".tsv")

# Both are kept as a table of ids and sigmas, in which the row without an id holds for all other stations.


def _rules(sigmas: dict[str | None, Any], names: Sequence[str]) -> pa.Table:
    values = np.array(list(sigmas.values()), float).reshape(-1, len(names))
    return pa.table({"id": pa.array(list(sigmas), pa.string()), **dict(zip(names, values.T, strict=True))})


def sigmas_at(rules: pa.Table, ids: pa.StringArray, otherwise: float) -> Floats:
    names = rules["id"].combine_chunks()
    values = np.column_stack([column.to_numpy() for column in rules.columns[1:]])
    general = values[names.is_null().to_numpy(zero_copy_only=False)]
    return np.vstack([values, general[0] if len(general) else np.full(values.shape[1], otherwise)])[lookup(ids, names)]


def read_type_b(given: Sequence[Any], encoding: str | None) -> pa.Table:
    sigmas: dict[str | None, Any] = {}
    for item in given:
        if isinstance(item, tuple):
            sigmas[None] = np.broadcast_to(item, 3)
            continue
        file = RuleFile(item, encoding)
        if file.is_dna("TBU") or not file.delimiter:
            rows = file.fixed([NAME_WIDTH, *[_SIGMA_WIDTH] * 3])
        elif (rows := file.columns({"station": STATION} | _COMPONENTS)) is None:  # type: ignore[assignment]
            raise file.error(None, "is neither DynAdjust's type B file, nor CSV with the columns station, e, n and u")
        if not any(any(texts) for _, (_, *texts) in rows):
            raise file.error(None, "has no sigmas: DynAdjust's form has them after column 20, in 13 columns each")
        for row, (name, *texts) in rows:
            if not name or (not any(texts) and len(name.split()) > 1 and not file.delimiter):
                raise file.error(row, "needs a station in columns 1 to 20, and its sigmas in 13 columns each")
            own = [file.amount(row, text, "a sigma", 0.0) for text in texts]
            if any(texts) and sigmas.setdefault(name, own) != own:
                raise file.error(row, f"{name!r} has other sigmas on an earlier line")
    return _rules(sigmas, "enu")


def warn_of_unmatched(rules: pa.Table, stations: Stations) -> None:
    names = rules["id"].combine_chunks().drop_null()
    if unknown := names.filter(lookup(names, stations.ids) < 0).to_pylist():
        text = f"Type B is given for {counted(len(unknown), 'station')} that the network lacks: {some(unknown)}."
        if (lookup(pa.array(unknown), pa.concat_arrays([stations.site, stations.stated_id])) >= 0).any():
            text += " Give the names that the stations have after renaming and splitting."
        warn("unmatched_rule", text, count=len(unknown))


def warn_of_dropped(rules: pa.Table, earlier: pa.Table, stations: Stations) -> None:
    """New rules replace all the earlier ones, which a user who names only a campaign's stations does not expect."""
    dropped = np.isnan(sigmas_at(rules, stations.ids, np.nan)[:, 0]) & sigmas_at(earlier, stations.ids, 0.0).any(1)
    if count := int(dropped.sum()):
        names = stations.named(dropped)
        text = (
            f"The new type B replaces all of the earlier, so it is now zero at {counted(count, 'station')} that had "
            f"some: {some(names + [''] * (count - len(names)))}. To keep it, give the earlier values again as well."
        )
        warn("type_b_dropped", text, count=count, stations=names)


def read_geoid_sigmas(given: Sequence[Any], table: pa.Table, network: Tables, encoding: str | None) -> pa.Table:
    """A grid is read at the adjusted stations of `table`. The first file that has a station counts."""
    sigmas: dict[str | None, Any] = {}
    for item in given:
        if isinstance(item, tuple):
            sigmas[None] = item[0]
        else:
            is_text = item.suffix.lower() in _TEXT_ENDINGS
            sigmas = (_listed_sigmas(item, encoding) if is_text else _gridded_sigmas(item, table, network)) | sigmas
    return _rules(sigmas, ["sigma"])


def _listed_sigmas(path: Path, encoding: str | None) -> dict[str | None, Any]:
    file = RuleFile(path, encoding)
    if (rows := file.columns({"station": STATION, "sigma": ("sigma", "sd", "sd_geoid", "geoid_sigma")})) is None:
        raise file.error(None, "needs the columns station and sigma")
    return {name: file.amount(row, text, "a sigma", np.nan) for row, (name, text) in rows if text}


def _gridded_sigmas(path: Path, table: pa.Table, network: Tables) -> dict[str | None, Any]:
    if not isinstance(network.space, Ellipsoid):
        raise bad_input(path, "a local network has no latitude and longitude to look up in a grid")
    placed = table.select(["id", "lat", "lon"]).drop_null()
    try:
        sigma = interpolate(path, network.space, placed["lat"].to_numpy(), placed["lon"].to_numpy())[:, 0]
    except OSError as error:
        raise bad_input(path, f"cannot be read: {error.strerror or error}") from error
    if (sigma < 0).any():
        raise bad_input(path, "has negative values, so it is no grid of sigmas")
    covered = np.isfinite(sigma)
    return dict(zip(placed["id"].filter(covered).to_pylist(), sigma[covered].tolist(), strict=True))


def with_totals(table: pa.Table, type_b: pa.Table | None, geoid: pa.Table | None) -> pa.Table:
    """The result's stations, with the totals after the adjustment's own figures. What is null there stays null."""
    ids = table["id"].combine_chunks()
    added = np.zeros((len(table), 3)) if type_b is None else sigmas_at(type_b, ids, 0.0)
    variance = np.column_stack([table[name].to_numpy() for name in ("cee", "cnn", "cuu")]) + added**2
    sigma = np.sqrt(np.maximum(variance, 0))
    columns: dict[str, Floats] = {}
    if type_b is not None:
        both = table["cen"].to_numpy()
        major, minor, azimuth = error_ellipses(
            np.stack([variance[:, 0], both, both, variance[:, 1]], 1).reshape(-1, 2, 2)
        )
        columns |= {f"type_b_{letter}": added[:, k] for k, letter in enumerate("enu")}
        columns |= {f"total_sd_{letter}": sigma[:, k] for k, letter in enumerate("enu")}
        columns |= {"total_ellipse_major": major, "total_ellipse_minor": minor, "total_ellipse_azimuth": azimuth}
        columns |= {"total_pu_horizontal": circle_95(major, minor), "total_pu_vertical": LINE_95 * sigma[:, 2]}
    if geoid is not None:
        of_geoid = sigmas_at(geoid, ids, np.nan)[:, 0]
        total = np.hypot(sigma[:, 2], of_geoid)
        columns |= {"sd_geoid": of_geoid, "total_sd_orthometric": total, "total_pu_orthometric": LINE_95 * total}
    table = table.drop_columns([name for name in columns if name in table.column_names])
    for name, column in columns.items():
        table = table.append_column(name, nullable(column))
    return table
