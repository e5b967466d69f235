import itertools
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bignet
from tests.support import oracle, sinex
from tests.support.moving import VELOCITY, Campaigns, assert_same, velocities
from tests.support.networks import columns, table, xyz

OWN_FRAMES = {"*.snx": ["translation", "rotation", "scale"]}
YEARS = (2010, 2013, 2016, 2020)


def similarity(points):
    """The partials of points by translations in m, rotations in arcseconds, and scale in ppm."""
    turns = [np.cross(axis, points).ravel() * np.radians(1 / 3600) for axis in np.eye(3)]
    return np.column_stack([np.tile(np.eye(3), (len(points), 1)), *turns, points.ravel() * 1e-6])


def write_solutions(folder, count=7, seed=0):
    """Each in a frame of its own, and with a full covariance. Also the stations at 2010, and their velocities."""
    rng, (codes, start, _) = np.random.default_rng(seed), sinex.sites(count, seed)
    velocity, solutions = rng.normal(0, 0.02, (count, 3)), []
    for year in YEARS:
        covariance = sinex.covariance(3 * count, year)
        distortion = similarity(start) @ (rng.normal(size=7) * [0.02, 0.02, 0.02, 1e-3, 1e-3, 1e-3, 3e-3])
        values = (start + (year - 2010) * velocity).ravel() + distortion
        values += np.linalg.cholesky(covariance) @ rng.normal(size=len(values))
        names = sinex.named(codes, epoch=f"{year % 100}:001:00000")
        (folder / f"{year}.snx").write_text(sinex.solution(names, values, covariance))
        solutions.append((values - start.ravel(), covariance))
    lon, lat, _ = oracle.CARTESIAN.transform(*start.T, direction="INVERSE")
    return codes, start, velocity, np.array(list(map(oracle.axes, lat, lon))), solutions


def test_a_stack_aligned_by_minimum_constraints_matches_a_dense_solution(tmp_path):
    codes, start, velocity, axes, solutions = write_solutions(tmp_path)
    size, partials, chosen = start.size, similarity(start), 4
    design = np.zeros((len(YEARS) * size, 2 * size + 7 * len(YEARS)))
    weight = np.zeros((len(design),) * 2)
    for k, (year, (_, covariance)) in enumerate(zip(YEARS, solutions, strict=True)):
        rows = slice(k * size, (k + 1) * size)
        design[rows, : 2 * size] = np.kron([1, year - 2010], np.eye(size))
        design[rows, 2 * size + 7 * k : 2 * size + 7 * k + 7] = partials
        weight[rows, rows] = np.linalg.inv(covariance)
    border = np.kron(np.eye(2), (partials * (np.arange(size) < 3 * chosen)[:, None]).T)
    target = border @ np.r_[np.zeros(size), velocity.ravel()]
    border = np.pad(border, ((0, 0), (0, 7 * len(YEARS))))
    inverse = np.linalg.inv(np.block([[design.T @ weight @ design, border.T], [border, np.zeros((14, 14))]]))
    dense = inverse @ np.r_[design.T @ weight @ np.concatenate([values for values, _ in solutions]), target]

    local = np.einsum("nij,nj->ni", axes, velocity)
    known = [dict(zip(("id", *"xyz", *VELOCITY), (codes[k], *start[k], *local[k]), strict=True)) for k in range(chosen)]
    inputs = [bignet.from_tables(table(known), None), *sorted(tmp_path.glob("*.snx"))]
    solution = bignet.adjust(inputs, velocities=True, epoch=2010, estimate=OWN_FRAMES, datum=codes[:chosen])
    assert (solution.summary["defect"], solution.summary["dof"]) == (14, len(design) - design.shape[1] + 14)
    assert_allclose((xyz(solution) - start).ravel(), dense[:size], atol=1e-6)
    assert_allclose(np.einsum("ni,nij->nj", velocities(solution), axes).ravel(), dense[size : 2 * size], atol=1e-7)
    assert_allclose(solution.covariance(codes), inverse[:size, :size], rtol=1e-4, atol=1e-11)
    parameters = np.array([[each["value"], each["sigma"]] for each in solution.summary["parameters"]])
    own = slice(2 * size, design.shape[1])
    assert_allclose(parameters, np.column_stack([dense[own], np.sqrt(inverse.diagonal()[own])]), rtol=1e-4, atol=1e-7)


def test_bundling_the_parameters_of_solutions_changes_no_figure(tmp_path, monkeypatch):
    write_solutions(tmp_path)
    paths, options = sorted(tmp_path.glob("*.snx")), {"velocities": True, "free": True, "estimate": OWN_FRAMES}
    plain = bignet.adjust(paths, **options)
    monkeypatch.setattr("bignet.equations.layout._MANY_SOLUTIONS", 0)
    bundled = bignet.adjust(paths, **options)
    assert bundled.summary["factor_entries"] >= plain.summary["factor_entries"]
    assert_same(bundled, plain)


def test_a_stack_in_frames_of_their_own_needs_a_datum(tmp_path):
    write_solutions(tmp_path)
    paths, options = sorted(tmp_path.glob("*.snx")), {"velocities": True, "epoch": 2010}
    with pytest.raises(bignet.SingularError, match="datum is incomplete"):
        bignet.adjust(paths, estimate=OWN_FRAMES, **options)
    free = bignet.adjust(paths, estimate=OWN_FRAMES, free=True, **options)
    in_two = bignet.adjust(paths, estimate={"201[36].snx": OWN_FRAMES["*.snx"]}, **options)
    assert in_two.summary["dof"] == free.summary["dof"]
    assert_allclose(in_two.summary["vtpv"], free.summary["vtpv"], rtol=1e-5)
    assert bignet.adjust(paths, estimate={"*": ["translation"]}, free=True, **options).summary["defect"] == 6


def itrf_velocities(path):
    """The latest of each site."""
    return {
        first[32:36]: np.array(second.split()[1:4], float)
        for first, second in itertools.pairwise(path.read_text().splitlines())
        if first[27:31] == "GNSS" and first[:5].isdecimal()
    }


def test_three_igs_weeks_give_the_velocities_of_the_itrf(reference):
    paths = sorted((reference / "igs").glob("igs*"))
    solution = bignet.adjust(paths, velocities=True, epoch=2010)
    itrf = itrf_velocities(reference / "igs" / "ITRF2014_GNSS.SSC.txt")
    # A site without a break has the same solution number in every week.
    weeks = [re.findall(r"STAX +(\w{4}) +\w +(\d+)", path.read_text("latin-1")) for path in paths]
    rows = {row["id"]: row for row in solution.stations.to_pylist()}
    differences = [
        oracle.axes(rows[code]["lat"], rows[code]["lon"]) @ itrf[code] - [rows[code][k] for k in VELOCITY]
        for code, _ in set.intersection(*map(set, weeks))
        if code in itrf
    ]
    assert len(differences) > 30
    assert np.median(np.linalg.norm(differences, axis=1)) < 0.002
    assert ("MIZU",) in [notice.stations for notice in solution.notices if notice.kind == "likely_jump"]


def test_a_site_whose_solution_number_changes_is_named(tmp_path):
    codes, start, covariance = sinex.sites(3)
    for year, numbers in ((10, (1, "----", 1)), (20, (1, 2, 2))):
        epoch = f"{year}:001:00000"
        names = [
            name
            for code, number in zip(codes, numbers, strict=True)
            for name in sinex.named([code], solution=number, epoch=epoch)
        ]
        (tmp_path / f"{year}.snx").write_text(sinex.solution(names, start + 0.001 * year, covariance))
    solution = bignet.adjust(sorted(tmp_path.glob("*.snx")), velocities=True)
    assert [notice.stations for notice in solution.notices if notice.kind == "solution_numbers"] == [(codes[2],)]


def jumps(solution):
    return [notice for notice in solution.notices if notice.kind == "likely_jump"]


def test_a_jump_is_found_at_its_station_and_a_discontinuity_mends_it(tmp_path):
    survey = Campaigns(3, 5)
    for epoch in (2008.0, 2010.0, 2012.0, 2015.0, 2018.0, 2021.0):
        if epoch == 2015.0:
            steady = survey.rows()
            survey.start = survey.start | {"S2": survey.start["S2"].moved(0.06, -0.08, 0)}
        survey.at(epoch).observe_all("gnss")
    rows, options = survey.rows(), {"velocities": True, "epoch": 2015}
    assert not jumps(steady.adjust(**options))
    (found,) = jumps(rows.adjust(**options))
    assert found.stations == ("S2",)
    assert "between 2012.00 and 2015.00" in found.text
    assert abs(int(found.text.split(" by ")[1].split()[0]) - 100) < 15

    (tmp_path / "breaks.csv").write_text("id,date\nS2,2013-06-01\n")
    mended = rows.adjust(discontinuities=tmp_path / "breaks.csv", **options)
    assert not jumps(mended)
    assert mended.summary["variance_factor"] < 1.3
    parts = [name.startswith("S2") for name in mended.stations["id"].to_pylist()]
    early, late = velocities(mended)[parts]
    assert_allclose(early, late, atol=1e-12)
    assert_allclose(early, survey.velocity["S2"], atol=0.002)


def test_a_simulated_moving_network_gives_its_truth():
    network, truth = bignet.simulate(150, epochs=[2010, "2016-07-01", 2024])
    solution = bignet.adjust(network, velocities=True)
    assert abs(solution.summary["variance_factor"] - 1) < 0.08
    assert not solution.summary["findings"]
    errors = (velocities(solution) - columns(truth, *VELOCITY))[2:]
    assert 0.5 < np.std(errors / columns(solution.stations, "sd_ve", "sd_vn", "sd_vu")[2:]) < 1.5
    assert abs(xyz(solution) - columns(truth, *"xyz")).max() < 0.05


def test_a_stack_that_keeps_no_roots_gives_the_same_figures(tmp_path, monkeypatch):
    for year in range(10, 16):
        codes, start, covariance = sinex.sites(40)
        values = start.ravel() + np.random.default_rng(year).normal(0, 0.002, start.size)
        names = sinex.named(codes, epoch=f"{year}:001:00000")
        (tmp_path / f"{year}.snx").write_text(sinex.solution(names, values, covariance * year))
    paths, figures = sorted(tmp_path.glob("*.snx")), ("residual", "sigma_adjusted", "redundancy", "w")
    plain = bignet.adjust(paths, velocities=True)
    monkeypatch.setattr("bignet.linalg.block_rows._MANY_VALUES", 0)
    monkeypatch.setattr("bignet.network.clusters._TERMS_AT_ONCE", 1000)
    lean = bignet.adjust(paths, velocities=True)
    assert_allclose(columns(lean.observations, *figures), columns(plain.observations, *figures), atol=1e-9)
