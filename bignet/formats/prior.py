"""Priors in Parquet: a row for each 3 × 3 block of the matrix. docs/priors.md describes the form."""

import json
import mmap
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import scipy.sparse
import xxhash

from bignet._errors import InputError, bad_input
from bignet._jit import Ints
from bignet.formats import parquet, sinex
from bignet.formats.marks import checked, read_sinex_marks
from bignet.formats.prior_rates import rate_rows, split_off_rates
from bignet.formats.sinex.velocities import with_rates
from bignet.geodesy.ellipsoid import GRS80
from bignet.geodesy.space import space_from_json, space_to_json
from bignet.network.arrow import to_arrow
from bignet.network.build import build_tables
from bignet.network.faults import Faults
from bignet.network.names import NameIndex
from bignet.network.parsing.batch import Batch
from bignet.network.priors import StatedPrior
from bignet.network.tables import flags
from bignet.options.reading import Reading
from bignet.results.as_prior import reduce
from bignet.results.result import Result

_KEY = b"bignet.prior"
_VERSION = 2  # which only a prior with velocities needs
_SEAL, _DIGITS = b"xxh3 of this file: ", 32
_STATION_COLUMNS = ("lat", "lon", "h", "x", "y", "z", "fix", "geoid", "xi", "eta", "ve", "vn", "vu")
_HEAD_BYTES = 1 << 16


def _terms(letters: str) -> list[str]:
    return [a + b for a in letters for b in letters]


def write_prior(result: Result, rows: Ints | None, path: Path) -> None:
    prior, nothing = reduce(result, rows), np.zeros(0, np.int32)
    tables, count = result.state.tables, len(prior.stations)
    alone = replace(
        tables, stations=prior.stations, observations=tables.observations.take(nothing),
        covariances=tables.covariances.take(nothing),
    )  # fmt: skip
    stations = to_arrow(alone)["stations"]
    blocks = scipy.sparse.bsr_array(prior.matrix, blocksize=(3, 3))
    first, second = np.repeat(np.arange(count), np.diff(blocks.indptr)), blocks.indices
    own = np.zeros((count, 9))
    own[first[first == second]] = blocks.data[first == second].reshape(-1, 9)
    assert prior.gradient is not None
    diagonal = {"first": stations["id"], "second": stations["id"], **dict(zip(_terms("enu"), own.T, strict=True))}
    diagonal |= {name: stations[name] for name in _STATION_COLUMNS if name in stations.column_names}
    diagonal |= {f"b{letter}": prior.gradient[k::3] for k, letter in enumerate("enu")}
    upper = first < second
    others = {"first": stations["id"].take(first[upper]), "second": stations["id"].take(second[upper])}
    others |= dict(zip(_terms("enu"), blocks.data[upper].reshape(-1, 9).T, strict=True))
    stated = {
        "format_version": _VERSION if prior.rates else 1,
        "matrix": "information",
        "vtpv": prior.vtpv,
        "dof": prior.dof,
    }
    stated |= {"rank": prior.rank, "space": space_to_json(tables.space), "reference": dict(tables.reference)}
    of_rates = rate_rows(prior.rates, prior.stations.ids) if prior.rates else []
    table = pa.concat_tables([pa.table(diagonal), pa.table(others), *of_rates], promote_options="default")
    _write_sealed(table.replace_schema_metadata({_KEY: json.dumps(stated | {"marks": prior.marks})}), path)


def _write_sealed(table: pa.Table, path: Path) -> None:
    """With a checksum of every byte of the file, taken while zeros stand in its place.

    It is no part of the table's own metadata, so a program that edits the table and writes it again drops it.
    """
    compression = {field.name: "none" if pa.types.is_floating(field.type) else "snappy" for field in table.schema}
    with pq.ParquetWriter(
        path, table.schema, compression=compression, use_dictionary=False, write_statistics=False,
        write_page_checksum=True,
    ) as writer:  # fmt: skip
        writer.write_table(table)
        writer.add_key_value_metadata({"bignet.checksum": _SEAL + b"0" * _DIGITS})
    with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as content:
        at = content.rfind(_SEAL) + len(_SEAL)
        content[at : at + _DIGITS] = _checksum(content, at)


def _checksum(content: mmap.mmap, at: int) -> bytes:
    digest = xxhash.xxh3_128()
    with memoryview(content) as view:
        digest.update(view[:at])
        digest.update(b"0" * _DIGITS)
        digest.update(view[at + _DIGITS :])
    return digest.hexdigest().encode()


def _check_seal(path: Path) -> None:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        at = content.rfind(_SEAL) + len(_SEAL)
        if at >= len(_SEAL) and content[at : at + _DIGITS] != _checksum(content, at):
            raise bad_input(path, "is damaged or was changed: its checksum differs")


def read_prior(path: Path, faults: Faults, reading: Reading | None = None, velocities: bool = False) -> StatedPrior:
    """A prior in this form or in SINEX, whose velocities are eliminated unless `velocities` are estimated."""
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if sinex.recognises(path, head):
            prior = replace(sinex.read_prior(path, faults, reading), marks=read_sinex_marks(path))
            return with_rates(prior, path, reading or Reading()) if velocities else prior
        if not parquet.is_parquet(path):
            raise bad_input(path, "is not a prior: those are Parquet, as `bignet export` writes, or SINEX")
        _check_seal(path)
        parquet.header(path)
        table = pq.read_table(path, page_checksum_verification=True)
    except (OSError, pa.ArrowException) as error:
        raise bad_input(path, f"cannot be read: {getattr(error, 'strerror', None) or error}") from error
    stated, (table, rates) = _metadata(path, table), split_off_rates(str(path), table)
    return replace(_parse(str(path), table, stated, faults), rates=rates)


def _metadata(path: Path, table: pa.Table) -> dict[str, Any]:
    def malformed(cause: object) -> InputError:
        return bad_input(path, f"is not a prior: its {_KEY.decode()!r} metadata is missing or malformed ({cause})")

    try:
        stated = json.loads((table.schema.metadata or {})[_KEY])
        if stated.get("format_version", _VERSION) > _VERSION:
            raise bad_input(path, f"is a prior of format {stated['format_version']}: upgrade bignet")
        found = {
            "is_covariance": {"information": False, "covariance": True}[stated["matrix"]],
            "vtpv": float(stated.get("vtpv", 0)),
            "dof": int(stated.get("dof", 0)),
            "rank": None if stated.get("rank") is None else int(stated["rank"]),
            "space": space_from_json(stated["space"]) if "space" in stated else GRS80,
            "marks": checked(map(str, stated.get("marks", ())), path),
            "reference": dict(stated.get("reference", {})),
        }
        if not (0 <= float(stated.get("vtpv", 0)) < np.inf and int(stated.get("dof", 0)) >= 0):
            raise malformed("vtpv and dof must not be negative")
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise malformed(repr(error)) from error
    return found


def _parse(name: str, table: pa.Table, stated: dict[str, Any], faults: Faults) -> StatedPrior:
    if not len(table):
        raise bad_input(name, "has no rows")
    records, every = table.combine_chunks().to_batches()[0], np.ones(len(table), np.bool_)
    batch = Batch(name, np.arange(len(table)) + 1, records, faults)
    letters = "xyz" if batch.has("xx") else "enu"
    batch.warn_of_other_columns(
        frozenset({"first", "second", *_terms(letters), *_STATION_COLUMNS, *("b" + k for k in letters)})
    )
    names = batch.text("first", every), batch.text("second", every)
    blocks = np.column_stack([batch.numbers(term, every) for term in _terms(letters)]).reshape(-1, 3, 3)
    own = flags(pc.equal(*names))
    gradient = np.nan_to_num(np.column_stack([batch.numbers("b" + letter, own, required=False) for letter in letters]))
    columns = {"id": names[0], **{key: records[key] for key in records.schema.names if key.lower() in _STATION_COLUMNS}}
    listed = Batch(name, batch.row[own], pa.record_batch(columns).filter(own), faults)
    stations = build_tables({"stations": [listed], "observations": []}, faults, stated["space"]).stations

    index = NameIndex(stations.ids)
    first, second = (index.find(side) for side in names)
    for side, rows in zip(names, (first, second), strict=True):
        batch.fault((rows < 0) & flags(side.is_valid()), "station {!r} has no row of its own, with its estimate", side)
    pair = np.minimum(first, second).astype(np.int64) * len(stations) + np.maximum(first, second)
    again = np.ones(len(pair), np.bool_)
    again[np.unique(pair, return_index=True)[1]] = False
    batch.fault(again & ~own & (pair >= 0), "this pair of stations has a block already")
    skew = abs(blocks - blocks.transpose(0, 2, 1)).max((1, 2)) > 1e-9 * abs(blocks).max((1, 2))
    batch.fault(own & skew, "a station's own block must be symmetric")
    faults.raise_any()

    blocks[own] /= 2
    row, column = np.broadcast_arrays(
        3 * first[:, None, None] + np.arange(3)[:, None], 3 * second[:, None, None] + np.arange(3)
    )
    half = scipy.sparse.csr_array((blocks.ravel(), (row.ravel(), column.ravel())), shape=(3 * len(stations),) * 2)
    return StatedPrior(name, stations, half + half.T, local=letters == "enu", gradient=gradient[own].ravel(), **stated)
