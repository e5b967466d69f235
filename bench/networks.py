"""The networks that are timed, and variants of them."""

import subprocess
import sys
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from scipy.spatial import KDTree

import bignet
from bench.race import ROOT

CAMPAIGN_STATIONS = 50
_SMALLEST_NATIONAL = 1000
_BASELINE_SIGMA_M = 0.005


def write(folder, **tables):
    folder.mkdir(parents=True)
    for name, table in tables.items():
        if len(table := pa.table(table)):
            pq.write_table(table, folder / f"{name}.parquet")
    return folder


def names(prefix, count):
    return np.char.add(prefix, np.arange(count).astype(str))


def axes(xyz, prefix=""):
    return {prefix + axis: xyz[:, k] for k, axis in enumerate("xyz")}


def covariance_columns(matrix, count):
    return {f"c{'xyz'[i]}{'xyz'[j]}": np.full(count, matrix[i, j]) for i, j in zip(*np.triu_indices(3), strict=True)}


def baselines(ids, xyz, start, end, rng):
    observed = xyz[end] - xyz[start] + rng.normal(0, _BASELINE_SIGMA_M, (len(end), 3))
    ends = {"type": np.full(len(end), "gnss"), "from": ids[start], "to": ids[end]}
    return ends | axes(observed, "d") | covariance_columns(_BASELINE_SIGMA_M**2 * np.eye(3), len(end))


def replaced(table, **columns):
    for name, values in columns.items():
        table = table.set_column(table.column_names.index(name), name, pa.array(values))
    return table


@contextmanager
def _appearing(folder):
    """A folder to fill, which gets its name once it is whole."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder.parent) as parent:
        (draft := Path(parent) / "draft").mkdir()
        yield draft
        draft.rename(folder)


class Workload:
    """A folder that holds `network`, and `campaign` if updates are to be timed."""

    def __init__(self, folder, simulated=False):
        self.network, self.campaign, self.truth = folder / "network", folder / "campaign", folder / "truth.parquet"
        self.scattered, self.simulated = folder / "scattered", simulated

    @classmethod
    def cached(cls, cache, stations, gnss_only=False):
        """From national.py; or from `bignet simulate` if it is tiny, or is to have baselines only."""
        is_national = stations >= _SMALLEST_NATIONAL and not gnss_only
        folder = cache / f"{'national' if is_national else 'gnss' if gnss_only else 'simulated'}-{stations}"
        if not folder.exists():
            with _appearing(folder) as draft:
                if is_national:
                    subprocess.run([sys.executable, ROOT / "bench" / "national.py", str(stations), draft], check=True)
                else:
                    network, truth = bignet.simulate(stations, gnss_only=gnss_only)
                    network.save(draft / "network")
                    pq.write_table(truth, draft / "truth.parquet")
                    write(draft / "campaign", **_campaign(truth))
        return cls(folder, simulated=True)

    @cached_property
    def dynaml(self):
        folder = self.network.with_name("dynaml")
        if not folder.exists():
            with _appearing(folder) as draft:
                bignet.read(self.network).save(draft, format="dynaml")
        return folder

    @cached_property
    def stations(self):
        path = self.network / "stations.parquet"
        return pq.ParquetDataset(path).read(["id"]).num_rows if path.exists() else len(self.tables()["stations"])

    def tables(self):
        network = bignet.read(self.network)
        return {name: getattr(network, name) for name in ("stations", "observations", "covariances")}

    def unheld(self, folder):
        tables = self.tables()
        return write(folder, **tables | {"stations": tables["stations"].drop_columns("fix")})

    def shuffled(self, folder):
        rng = np.random.default_rng(0)
        return write(folder, **{name: table.take(rng.permutation(len(table))) for name, table in self.tables().items()})

    def with_blunders(self, folder):
        """One blunder of 30 sigmas for every 1,000 stations, in well-checked baselines. Returns their ids too."""
        tables = self.tables()
        observations, ids = tables["observations"], tables["stations"]["id"].combine_chunks()
        vectors = np.flatnonzero(pc.equal(observations["type"], "gnss").to_numpy())
        ends = np.array([pc.index_in(observations[end].take(vectors), ids).to_numpy() for end in ("from", "to")])
        checked = vectors[(np.bincount(ends.ravel())[ends] >= 6).all(0)]
        rows = np.random.default_rng(0).permutation(checked)[: max(3, len(ids) // 1000)]
        if not len(rows):
            return None, set()
        dx = observations["dx"].to_numpy().copy()
        dx[rows] += 30 * np.sqrt(observations["cxx"].to_numpy()[rows])
        tables["observations"] = replaced(observations, dx=pa.array(dx, from_pandas=True))
        return write(folder, **tables), set(observations["id"].take(rows).to_pylist())


def _campaign(truth):
    """New marks in one district, each tied by GNSS to two old marks and two new ones."""
    rng, count = np.random.default_rng(0), CAMPAIGN_STATIONS
    xyz = np.column_stack([truth[axis].to_numpy() for axis in "xyz"])
    district = np.argsort(np.linalg.norm(xyz - xyz[len(xyz) // 8], axis=1))[:count]
    old = xyz[district]
    new = old[np.arange(count) % len(old)] + rng.normal(0, 60, (count, 3))
    ids = np.r_[names("new", count), truth["id"].take(district).to_pylist()]
    targets = np.c_[count + KDTree(old).query(new, 2)[1], KDTree(new).query(new, [2, 3])[1]]
    observations = baselines(ids, np.r_[new, old], np.arange(count).repeat(4), targets.ravel(), rng)
    return {
        "stations": {"id": ids[:count], **axes(new + rng.normal(0, 0.25, new.shape))},
        "observations": {"id": names("campaign", targets.size), **observations},
    }
