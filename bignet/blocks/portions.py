"""Observations spread over files, and the outline of them all that the coordinating process keeps."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bignet._bundles import Arrays
from bignet._jit import Flags, Ints
from bignet.blocks.folder import File, Folder
from bignet.decisions.weighing import switched
from bignet.equations.problem import Problem
from bignet.equations.unknowns import direction_sets
from bignet.linalg.graphs.connection import connected
from bignet.network.journal import restored_table, stored_columns
from bignet.network.names import name_hashes
from bignet.network.tables import Covariances, Observations, Tables, repeated


class Portion(NamedTuple):
    """Some of a network's observations. They name stations, and covariances name them, by their rows in the whole."""

    rows: Ints
    observations: Observations
    covariances: Covariances

    def arrays(self) -> Arrays:
        tables = {name: stored_columns(getattr(self, name)) for name in ("observations", "covariances")}
        return {"rows": self.rows} | {f"{name}.{key}": own[key] for name, own in tables.items() for key in own}

    @classmethod
    def of(cls, arrays: Arrays, span: slice = slice(None)) -> "Portion":
        def table(name: str) -> Arrays:
            own = {key.partition(".")[2]: column for key, column in arrays.items() if key.startswith(name + ".")}
            names = pa.array(
                own["source"].dictionary.to_pylist(), pa.string()
            )  # or what is taken keeps the file mapped
            return own | {"source": pa.DictionaryArray.from_arrays(own["source"].indices, names, safe=False)}

        observations = restored_table(Observations, table("observations"), span)
        return cls(arrays["rows"][span], observations, restored_table(Covariances, table("covariances")))

    def take(self, places: Ints) -> "Portion":
        rows = self.rows[places]
        inside = np.flatnonzero(np.isin(self.covariances.observations, rows).all(1))
        return Portion(rows, self.observations.take(places), self.covariances.take(inside))

    @classmethod
    def merged(cls, parts: Sequence["Portion"]) -> "Portion":
        """In the order of the rows."""
        rows, observations, covariances = zip(*parts, strict=True)
        order, whole = np.argsort(row := np.concatenate(rows), kind="stable"), Observations.concatenate(observations)
        whole = whole if (np.diff(order) > 0).all() else whole.take(order)
        return cls(row[order], whole, Covariances.concatenate(covariances))

    def within(self, tables: Tables) -> Tables:
        """These observations in place of the tables' own."""
        pairs = np.searchsorted(self.rows, self.covariances.observations).astype(np.int32)
        return replace(
            tables, observations=self.observations, covariances=replace(self.covariances, observations=pairs)
        )

    @classmethod
    def from_tables(cls, rows: Ints, tables: Tables) -> "Portion":
        pairs = rows[tables.covariances.observations].astype(np.int32)
        return cls(rows, tables.observations, replace(tables.covariances, observations=pairs))


@dataclass(eq=False)
class Outline:
    """Of every stated observation, what it joins and where it is kept, but not its value. Text is held as hashes."""

    portion: Ints
    kind: Ints
    ends: Ints
    enabled: Flags
    cluster: Ints  # the row of the first observation that it is correlated with, or its own
    id_hash: Ints
    set_hash: Ints
    group_hash: Ints

    def __len__(self) -> int:
        return len(self.portion)

    @classmethod
    def blank(cls, count: int) -> "Outline":
        narrow = (np.zeros(count, kind) for kind in (np.int32, np.int8, "3i4", np.bool_, np.int32))
        return cls(*narrow, *(np.zeros(count, np.int64) for _ in range(3)))

    def grow(self, count: int) -> None:
        for field in fields(self) if count else ():
            column = getattr(self, field.name)
            setattr(self, field.name, np.concatenate([column, np.zeros((count, *column.shape[1:]), column.dtype)]))

    def enter(self, portion: Portion) -> None:
        rows, own = portion.rows, portion.observations
        self.kind[rows], self.ends[rows], self.enabled[rows] = own.kind, own.ends, own.enabled
        self.id_hash[rows] = name_hashes(own.ids)
        self.set_hash[rows], self.group_hash[rows] = name_hashes(own.set), name_hashes(own.group)
        self.correlate(rows, np.searchsorted(rows, portion.covariances.observations))

    def correlate(self, rows: Ints, pairs: Ints) -> None:
        """`pairs` are places among `rows`."""
        if len(pairs):
            cluster = connected(len(rows), pairs)[1]
            self.cluster[rows] = rows[np.unique(cluster, return_index=True)[1]][cluster]
        else:
            self.cluster[rows] = rows

    def observations(self) -> Observations:
        """Enough to count the unknowns and to check the datum. The columns that it lacks take no memory."""
        count = len(self)

        def constant(value: object, *shape: int) -> np.ndarray:
            return np.broadcast_to(np.asarray(value), (count, *shape))

        text, nothing = pa.nulls(count), constant(np.nan)
        return Observations(
            source=repeated("observations", 0), row=constant(0), ids=text, made_id=constant(False), kind=self.kind,
            ends=self.ends, values=constant(0.0, 3), sigma=nothing, covariance=constant(np.nan, 6),
            set=pa.array(self.set_hash), group=text, enabled=self.enabled, frame=text, epoch=nothing,
        )  # fmt: skip

    def units(self) -> Ints:
        """A number for each observation, shared by those that a correlation or an orientation binds together."""
        set_of, first = direction_sets(self.observations())
        directions, correlated = np.flatnonzero(set_of >= 0), np.flatnonzero(self.cluster != np.arange(len(self)))
        pairs = np.c_[np.r_[directions, correlated], np.r_[first[set_of[directions]], self.cluster[correlated]]]
        return connected(len(self), pairs)[1]

    def whole_units(self, chosen: Flags) -> Ints:
        unit = self.units()
        wanted = np.zeros(len(self), np.bool_)
        wanted[unit[chosen]] = True
        return np.flatnonzero(wanted[unit])

    def touching(self, stations: Flags) -> Flags:
        marked = np.append(stations, False)
        return marked[self.ends[:, 0]] | marked[self.ends[:, 1]] | marked[self.ends[:, 2]]

    def one_of_each_group(self) -> Ints:
        """The first row of each type in each group."""
        key = self.group_hash + self.kind
        changes = np.flatnonzero(np.r_[True, key[1:] != key[:-1]][: len(key)])
        return np.sort(changes[np.unique(key[changes], return_index=True)[1]])


class Portions(NamedTuple):
    folder: Folder
    files: list[File]
    outline: Outline

    def fetch(self, rows: Ints) -> Portion:
        """The observations of these sorted rows, with the covariances among them."""
        home, parts = self.outline.portion[rows], []
        for number in np.unique(home) if len(rows) else [0]:
            portion = Portion.of(self.folder.read(self.files[number]))
            parts.append(portion.take(np.searchsorted(portion.rows, rows[home == number])))
        return Portion.merged(parts)

    def problem_of(self, rows: Ints, whole: Problem) -> Problem:
        """With only these sorted observations of the `whole`."""
        return whole.within(rows, self.fetch(rows).within(whole.stated))


class OutlinedProblem(Problem):
    """Its observations are an outline. That has no weights, so each block works out its own."""

    @cached_property
    def tables(self) -> Tables:
        return switched(self.stated, self.decisions)

    @classmethod
    def of(cls, problem: Problem, outline: Outline) -> "OutlinedProblem":
        stated = replace(problem.stated, observations=outline.observations())
        return cls(stated, problem.priors, problem.options, problem.decisions, problem.places, problem.step)
