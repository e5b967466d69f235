"""Moving networks, and a dense adjustment of them that shares no code with bignet."""

import struct
from types import SimpleNamespace

import numpy as np

from tests.support import grids, oracle
from tests.support.networks import CENTRES, Rows, Survey, columns

EPOCH = 2015.0
VELOCITY = ("ve", "vn", "vu")


class Campaigns(Survey):
    """Each mark has a velocity, and `at` takes the survey to another epoch."""

    def __init__(self, seed, count=6, centre=CENTRES[0]):
        super().__init__(seed, count, centre)
        self.start, self.epoch = self.marks, EPOCH
        self.velocity = {name: self.rng.normal(0, 0.02, 3) for name in self.names}

    def at(self, epoch):
        self.epoch = epoch
        self.marks = {name: mark.moved(*(epoch - EPOCH) * self.velocity[name]) for name, mark in self.start.items()}
        return self

    def observe(self, kind, *names, **more):
        if kind == "direction":
            more["set"] = f"{self.epoch}/{more.get('set')}"
        return super().observe(kind, *names, epoch=self.epoch, **more)

    def rows(self, fix=None, given=None, **options):
        """The `given` stations state their velocity; by default the held ones."""
        self.at(EPOCH)
        rows = super().rows(fix, **options)
        for row in rows.stations:
            if row["fix"] if given is None else row["id"] in given:
                row |= dict(zip(VELOCITY, self.velocity[row["id"]], strict=True))
        return rows


def moving_network(seed, count=5, centre=CENTRES[0], epochs=(2008.3, 2014.0, 2021.7)):
    """Every observation type in each campaign, a cluster across campaigns, and stations held in random components."""
    survey = Campaigns(seed, count, centre)
    rng, names = survey.rng, survey.names
    for epoch in epochs:
        survey.at(epoch)
        for k in range(1, count):
            survey.observe("gnss", names[rng.integers(k)], names[k])
        survey.observe_at_random(oracle.OBSERVES)
    chosen = [survey.observations[k] for k in rng.permutation(len(survey.observations))[:4]]
    fix = {names[k]: str(rng.choice(["enu", "en", "u", "e", ""])) for k in range(2)}
    return survey.rows(fix, covariances=survey.correlate(chosen))


def until(rows, epoch):
    """The network before an epoch, and the campaign from then on."""
    early, late = ([row for row in rows.observations if (row["epoch"] < epoch) == side] for side in (True, False))
    return Rows(rows.stations, early, []), Rows([], late, [])


def adjust(stations, observations, covariances=(), estimate=True, constraints=None):
    """Unknowns: coordinates, then with `estimate` the velocity of each, then orientations.

    `constraints(marks)` gives rows on all stations' coordinates and velocities, which the corrections must not change.
    """
    marks, unknowns = {row["id"]: oracle.Mark(row) for row in stations}, oracle.free_components(stations, observations)
    velocity = {row["id"]: np.array([row.get(name, 0.0) for name in VELOCITY]) for row in stations}
    cofactor = oracle.covariance_matrix(observations, covariances)
    weight, (rows, height) = np.linalg.inv(cofactor), oracle.row_slices(observations)
    sets = list(dict.fromkeys((row["from"], row["set"]) for row in observations if row["type"] == "direction"))
    count = len(unknowns)
    place = np.array([6 * list(marks).index(name) + axis for name, axis in unknowns])
    place = np.r_[place, place + 3] if estimate else place
    for _ in range(3):
        design, misclosure, zero = np.zeros((height, len(place) + len(sets))), np.zeros(height), {}
        for row in observations:
            at, years = rows[row["id"]], row["epoch"] - EPOCH
            then = {name: marks[name].moved(*years * velocity[name]) for name in oracle.ends(row)}
            computed = oracle.compute(row, then)
            if row["type"] == "direction":
                key = row["from"], row["set"]
                computed = computed - zero.setdefault(key, computed - row["value"])
                design[at, len(place) + sets.index(key)] = -1
            misclosure[at] = oracle.difference(row, oracle.observed(row), computed)
            for column, (name, axis) in enumerate(unknowns):
                if name in then:
                    design[at, column] = oracle.partial(row, then, name, axis)
                    if estimate:
                        design[at, count + column] = years * design[at, column]
        normal, width = design.T @ weight @ design, design.shape[1]
        border = np.zeros((0, width))
        if constraints:
            border = 1e3 * np.pad(constraints(marks)[:, place], ((0, 0), (0, len(sets))))
        inverse = np.linalg.inv(np.block([[normal, border.T], [border, np.zeros((len(border),) * 2)]]))[:width, :width]
        step = inverse @ design.T @ weight @ misclosure
        for column, (name, axis) in enumerate(unknowns):
            marks[name] = marks[name].moved(*(step[column] * np.eye(3)[axis]))
            velocity[name][axis] += step[count + column] if estimate else 0.0
    residual, covariance = design @ step - misclosure, np.zeros((6 * len(marks),) * 2)
    covariance[np.ix_(place, place)] = inverse[: len(place), : len(place)]
    return SimpleNamespace(
        xyz=np.array([mark.xyz for mark in marks.values()]),
        velocity=np.array(list(velocity.values())),
        covariance=covariance,
        own=np.array([covariance[k : k + 6, k : k + 6] for k in range(0, len(covariance), 6)]),
        dof=height - width + len(border),
        vtpv=residual @ weight @ residual,
        residual=residual,
        redundancy=np.diag((cofactor - design @ inverse @ design.T) @ weight),
    )


def velocities(solution):
    return columns(solution.stations, *VELOCITY)


def own_covariances(table):
    """The 6 × 6 covariance of each station's position and velocity, from the columns of a result."""
    names, found = ["e", "n", "u", *VELOCITY], np.empty((len(table), 6, 6))
    for i, j in zip(*np.triu_indices(6), strict=True):
        name = f"c{names[i]}{names[j]}" if j < 3 else f"c_{names[i]}_{names[j]}"
        found[:, i, j] = found[:, j, i] = columns(table, name)
    return found


def assert_same(solution, other, tolerance=1e-6):
    """Two results of bignet, for the stations of the first."""
    table = other.stations.take(
        [other.stations["id"].to_pylist().index(name) for name in solution.stations["id"].to_pylist()]
    )
    for names in ("xyz", VELOCITY):
        np.testing.assert_allclose(columns(solution.stations, *names), columns(table, *names), rtol=0, atol=tolerance)
    expected = own_covariances(table)
    np.testing.assert_allclose(own_covariances(solution.stations), expected, atol=1e-4 * np.nanmax(expected))
    assert solution.summary["dof"] == other.summary["dof"]
    np.testing.assert_allclose(solution.summary["vtpv"], other.summary["vtpv"], rtol=1e-4)


def write_velocity_grid(path, function):
    """A GeoTIFF with three bands: east, north and up, in millimetres a year."""
    pixels = np.stack(grids.nodes(function), axis=2)[::-1].astype("<f4").tobytes()
    extra = {
        258: (3, 3, struct.pack("<3H", 32, 32, 32)),
        339: (3, 3, struct.pack("<3H", 3, 3, 3)),
        33550: (12, 3, struct.pack("<3d", grids.STEP, grids.STEP, 0)),
        33922: (12, 6, struct.pack("<6d", 0, 0, 0, grids.WEST, grids.SOUTH + grids.STEP * (grids.ROWS - 1), 0)),
        34735: (3, 16, struct.pack("<16H", 1, 1, 1, 3, 1024, 0, 1, 2, 1025, 0, 1, 2, 2048, 0, 1, 4326)),
    }
    shorts = {256: grids.COLUMNS, 257: grids.ROWS, 259: 1, 262: 1, 277: 3, 278: grids.ROWS, 284: 1}
    tags = [(tag, 3, 1, value) for tag, value in shorts.items()] + [(273, 4, 1, 8), (279, 4, 1, len(pixels))]
    tags.append((338, 3, 2, 0))
    for tag, (kind, count, content) in extra.items():
        tags.append((tag, kind, count, 8 + len(pixels)))
        pixels += content
    directory = struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *tag) for tag in sorted(tags)) + bytes(4)
    path.write_bytes(b"II*\0" + struct.pack("<I", 8 + len(pixels)) + pixels + directory)
