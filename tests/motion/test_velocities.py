import numpy as np
import pytest
from numpy.testing import assert_allclose

import bignet
from tests.support import moving, oracle
from tests.support.moving import EPOCH, Campaigns, assert_same, moving_network, own_covariances, until, velocities
from tests.support.networks import CENTRES, Rows, columns, table, xyz

MOVING = {"velocities": True, "epoch": EPOCH}


def kinds(solution):
    return {notice.kind: notice for notice in solution.notices}


def assert_matches(solution, dense, estimated=True):
    assert_allclose(xyz(solution), dense.xyz, rtol=0, atol=2e-6)
    assert solution.summary["dof"] == dense.dof
    assert_allclose(solution.summary["vtpv"], dense.vtpv, rtol=2e-4)
    assert_allclose(columns(solution.observations, "redundancy"), dense.redundancy, atol=1e-5)
    if estimated:
        assert_allclose(velocities(solution), dense.velocity, rtol=0, atol=2e-7)
        sigma = np.sqrt(abs(np.einsum("nii->ni", dense.own))) + 1e-9
        scale = sigma[:, :, None] * sigma[:, None]
        assert_allclose(own_covariances(solution.stations) / scale, dense.own / scale, atol=2e-5)


@pytest.mark.parametrize("seed", range(5))
def test_estimated_motion_matches_a_dense_solution(seed):
    rows = moving_network(seed, centre=CENTRES[seed])
    assert_matches(rows.adjust(**MOVING), moving.adjust(*rows))


def test_given_velocities_apply_to_every_type():
    survey = Campaigns(7)
    for epoch in (2001.0, 2024.5):
        survey.at(epoch).observe_all("gnss").observe_at_random(oracle.OBSERVES)
    rows = survey.rows(given=survey.names)
    solution = rows.adjust(epoch=EPOCH)
    assert_matches(solution, moving.adjust(*rows, estimate=False), estimated=False)
    assert solution.summary["variance_factor"] < 1.5
    assert "ve" not in solution.stations.column_names


def test_a_station_with_its_own_epoch_is_carried_to_the_networks():
    survey = Campaigns(3, 4)
    survey.at(2010.0).observe_all("gnss").at(2020.0).observe_all("gnss")
    rows = survey.rows()
    earlier = survey.at(2000.0).marks["S0"].row
    stations = [rows.stations[0] | earlier | {"epoch": 2000.0}, *rows.stations[1:]]
    assert_same(rows._replace(stations=stations).adjust(**MOVING), rows.adjust(**MOVING))


@pytest.mark.parametrize("seed", range(2))
def test_an_update_equals_a_fresh_run(seed, tmp_path):
    rows = moving_network(seed)._replace(covariances=[])
    early, late = until(rows, 2010 if seed else 2020)  # after one campaign there are no velocities yet
    early.adjust(**MOVING).save(tmp_path / "early")
    campaign = bignet.from_tables(None, table(late.observations))
    updated, fresh = bignet.load(tmp_path / "early").update(campaign), rows.adjust(**MOVING)
    assert_same(updated, fresh)
    assert_allclose(columns(updated.observations, "redundancy"), columns(fresh.observations, "redundancy"), atol=1e-5)


def test_an_update_with_known_motion_uses_the_stored_factor():
    survey = Campaigns(5)
    survey.at(2005.0).observe_all("gnss").at(2025.0).observe_at_random(["gnss", "slope_distance", "direction"])
    rows = survey.rows(given=survey.names)
    early, late = until(rows, 2020)
    updated = early.adjust(epoch=EPOCH).update(bignet.from_tables(None, table(late.observations)))
    assert updated.summary["update"]["route"] == "schur"
    assert_matches(updated, moving.adjust(*rows, estimate=False), estimated=False)


def test_the_stated_precision_of_velocities_is_their_scatter():
    survey = Campaigns(11, 4)
    for epoch in (2009.0, 2013.5, 2022.0):
        survey.at(epoch).observe_all("gnss", "slope_distance")
    truth, trials = np.array(list(survey.velocity.values()))[1:], 60
    errors = np.array([velocities(solution := survey.rows().adjust(**MOVING))[1:] - truth for _ in range(trials)])
    root = np.linalg.cholesky(own_covariances(solution.stations)[1:, 3:, 3:])
    whitened = np.linalg.solve(root, errors[..., None]).reshape(trials, -1)
    assert abs(whitened.mean(0)).max() < 3.5 / np.sqrt(trials)
    assert abs(whitened.std(0) - 1).max() < 3.5 / np.sqrt(2 * trials)
    assert abs((whitened**2).mean() - 1) < 0.2


def levelling(epochs, heights, rates, lines):
    def height(name, epoch):
        return heights[name] + rates[name] * (epoch - EPOCH)

    return [
        {
            "type": "level",
            "from": a,
            "to": b,
            "value": height(b, epoch) - height(a, epoch),
            "sigma": 0.001,
            "epoch": epoch,
        }
        for epoch in epochs
        for a, b in lines
    ]


def test_levelling_alone_gives_subsidence_and_lists_the_marks_seen_once():
    heights, rates = {"A": 10.0, "B": 12.0, "C": 9.0, "D": 5.0}, {"A": 0, "B": -0.004, "C": -0.011, "D": 0}
    observations = levelling([2010.0, 2020.0], heights, rates, ["AB", "BC", "CA"])
    observations += levelling([2020.0, 2020.01], heights, rates, ["CD"])
    stations = [{"id": "A", "h": 10.0, "fix": "u"}, *({"id": name} for name in "BCD")]
    solution = Rows(stations, observations, []).adjust(**MOVING)
    assert_allclose(columns(solution.stations, "vu"), [0, -0.004, -0.011, np.nan], atol=1e-9)
    assert_allclose(columns(solution.stations, "sd_vu")[1], 0.001 * np.sqrt(2 / 3 * 2) / 10, rtol=1e-4)
    assert solution.stations["ve"].null_count == 4
    assert kinds(solution)["velocity_kept"].stations == ("D",)

    free = Rows([{"id": name, "h": h} for name, h in heights.items()], observations, []).adjust(free=True, **MOVING)
    assert free.summary["defect"] == 2
    assert_allclose(columns(free.stations, "vu")[:3], [0.005, 0.001, -0.006], atol=1e-7)


def test_one_distance_in_a_later_campaign_gives_no_velocity():
    survey = Campaigns(2, 4)
    survey.at(2010.0).observe_all("gnss").at(2020.0).observe("gnss", "S0", "S1")
    survey.observe("horizontal_distance", "S0", "S2")
    survey.observe("level", "S0", "S2")
    for name in ("S0", "S1"):
        survey.observe("horizontal_distance", name, "S3")
    assert survey.rows().adjust(**MOVING).stations["velocity_kept"].to_pylist() == ["", "", "en", "u"]


def rigid(marks, turns):
    """Shifts, and perhaps the rotation about the vertical, on coordinates and then on velocities."""
    axes = np.array([oracle.axes(mark.lat, mark.lon) for mark in marks.values()])
    arm = np.array([mark.xyz for mark in marks.values()])
    motions = [np.tile(shift, (len(arm), 1)) for shift in np.eye(3)]
    motions += [np.cross(axes[0, 2], arm - arm.mean(0)) / 1e3] * turns
    local = [np.einsum("nij,nj->ni", axes, motion) for motion in motions]
    return np.array([np.pad(each, ((0, 0), side)).ravel() for side in ((0, 3), (3, 0)) for each in local])


def test_a_free_datum_covers_the_rates():
    survey = Campaigns(4, 5)
    for epoch in (2008.0, 2013.0, 2021.0):
        survey.at(epoch).observe_all("gnss")
    rows = survey.rows({}, given=["S1"], offset=0.01)
    solution = rows.adjust(free=True, **MOVING)
    assert solution.summary["defect"] == 6
    assert_matches(solution, moving.adjust(*rows, constraints=lambda marks: rigid(marks, turns=False)))
    with pytest.raises(bignet.SingularError, match="datum is incomplete"):
        rows.adjust(**MOVING)


@pytest.mark.parametrize(("azimuths", "defect"), [((), 8), ((2008.0,), 7), ((2008.0, 2021.0), 6)])
def test_each_campaign_needs_its_own_orientation(azimuths, defect):
    survey = Campaigns(6, 5)
    for epoch in (2008.0, 2021.0):
        survey.at(epoch).observe_all("slope_distance", "direction", "zenith")
        if epoch in azimuths:
            survey.observe("azimuth", "S0", "S3")
    rows = survey.rows({}, given=survey.names, offset=0.0, noise=False)
    solution = rows.adjust(free=True, **MOVING)
    assert solution.summary["defect"] == defect
    assert_allclose(velocities(solution), list(survey.velocity.values()), atol=1e-6)
    assert columns(solution.stations, "sd_ve", "sd_vn", "sd_vu").max() < 0.003
    if defect == 7:
        with pytest.raises(bignet.SingularError, match="can spin"):
            rows.adjust(fix=["S0"], **MOVING)


def two_campaigns(seed=8, later=("S1", "S2", "S3")):
    survey = Campaigns(seed, 4)
    for epoch, names in ((2010.0, survey.names[1:]), (2020.0, later)):
        for name in names:
            survey.at(epoch).observe("gnss", "S0", name)
    return survey


def test_a_velocity_can_be_held_or_weighted():
    survey = two_campaigns()
    rows = survey.rows(given=["S0", "S1"])
    free, held = rows.adjust(**MOVING), rows.adjust(fix_velocity={"S1": "u"}, **MOVING)
    assert held.summary["dof"] == free.summary["dof"] + 1
    assert held.stations.select(["vu", "sd_vu"]).to_pylist()[1] == {"vu": survey.velocity["S1"][2], "sd_vu": 0.0}

    observed = {"type": "velocity_u", "from": "S1", "value": survey.velocity["S1"][2], "sigma": 0.001}
    weighted = rows._replace(observations=[*rows.observations, observed])
    value, sigma = columns(free.stations, "vu", "sd_vu")[1]
    expected = np.average([value, observed["value"]], weights=[sigma**-2, 1e6]), (sigma**-2 + 1e6) ** -0.5
    assert_allclose(columns(weighted.adjust(**MOVING).stations, "vu", "sd_vu")[1], expected, rtol=1e-5)
    with pytest.raises(bignet.InputError, match="needs --velocities"):
        weighted.adjust(epoch=EPOCH)


def test_a_station_that_is_held_as_adjusted_keeps_its_estimated_velocity():
    solution = two_campaigns().rows().adjust(**MOVING)
    held = solution.update(fix_adjusted={"S2": "en"})
    assert_allclose(velocities(held), velocities(solution), atol=1e-8)
    assert held.summary["dof"] == solution.summary["dof"] + 4


def test_a_tie_gives_a_velocity_to_a_station_seen_once():
    survey = two_campaigns(later=["S1", "S2"])
    survey.observe("gnss", "S1", "S2")
    rows = survey.rows()
    ties = [{"type": f"velocity_difference_{k}", "from": "S2", "to": "S3", "value": 0.0, "sigma": 0.002} for k in "enu"]
    loosely = rows._replace(observations=rows.observations + ties).adjust(**MOVING)
    assert_allclose(velocities(loosely)[3], velocities(loosely)[2], atol=1e-9)
    sigma = columns(loosely.stations, "sd_ve")
    assert_allclose(sigma[3], np.hypot(sigma[2], 0.002), rtol=1e-6)

    tight = [{**row, "from": "S1", "to": "S2", "sigma": 1e-7} for row in ties]
    tightly = rows._replace(observations=rows.observations + tight).adjust(**MOVING)
    assert_same(rows.adjust(tie_velocity=["S1=S2"], **MOVING), tightly)


def test_the_blunder_search_and_variance_components_run():
    survey = Campaigns(9, 6)
    for epoch in (2008.0, 2014.0, 2021.0):
        survey.at(epoch).observe_all("gnss", "slope_distance")
    rows = survey.rows()
    rows.observations[50]["value"] += 0.08
    solution = rows.adjust(robust=True, variance_components=True, **MOVING)
    assert solution.observations.filter(solution.observations["reason"].is_valid())["id"].to_pylist() == ["o50"]
    assert_allclose(
        columns(solution.observations, "residual")[solution.observations["id"].to_pylist().index("o50")],
        -0.08,
        atol=0.015,
    )
    assert all(0.5 < each["factor"] < 1.7 for each in solution.summary["variance_components"])
    assert_allclose(velocities(solution), list(survey.velocity.values()), atol=0.002)


def test_a_plan_gives_the_precision_of_velocities_and_moves_nothing():
    rows = two_campaigns().rows()
    solution = rows.adjust(**MOVING)
    plan = rows.adjust(plan=True, **MOVING)
    assert_allclose(own_covariances(plan.stations), own_covariances(solution.stations), rtol=1e-4, atol=1e-12)
    assert abs(columns(plan.stations, "shift_e", "shift_n", "shift_u")).max() < 1e-6
    again = [row | {"id": f"later-{row['id']}", "epoch": 2030.0, "dx": 0.0} for row in rows.observations[:3]]
    later = solution.update(bignet.from_tables(None, table(again)), plan=True)
    assert_allclose(velocities(later), velocities(solution), atol=1e-7)
    assert (columns(later.stations, "sd_ve")[1:] < 0.7 * columns(solution.stations, "sd_ve")[1:]).all()


def test_what_is_assumed_about_time_is_said():
    rows = two_campaigns().rows(given=[])
    assert "span 10.0 years" in kinds(rows.adjust())["unmodelled_motion"].text
    assert "mixes dates" in bignet.loops(rows.network()).warnings[-1]
    assert "2010.000" in kinds(rows.adjust(velocities=True))["assumed_epoch"].text
    del rows.observations[0]["epoch"]
    assert kinds(rows.adjust(**MOVING))["missing_epoch"].observations == ("o0",)
    rows.stations[1]["ve"] = 0.01
    assert kinds(rows.adjust(epoch=EPOCH))["missing_velocity"].stations == ("S0", "S2", "S3")
    undated = rows._replace(observations=[row | {"epoch": None} for row in rows.observations])
    with pytest.raises(bignet.InputError, match="no `epoch`"):
        undated.adjust(velocities=True)


def test_blocks_refuse_velocities_by_name():
    with pytest.raises(bignet.InputError, match="does not offer estimated velocities"):
        two_campaigns().rows().adjust(blocks=2, **MOVING)


def test_given_velocities_apply_in_blocks(scheduler):
    survey = Campaigns(7)
    for epoch in (2001.0, 2024.5):
        survey.at(epoch).observe_all("gnss", "slope_distance")
    rows = survey.rows(given=survey.names)
    in_blocks, whole = rows.adjust(epoch=EPOCH, blocks=2, scheduler=scheduler), rows.adjust(epoch=EPOCH)
    assert_allclose(xyz(in_blocks), xyz(whole), rtol=0, atol=1e-6)
    assert_allclose(columns(in_blocks.observations, "residual"), columns(whole.observations, "residual"), atol=1e-6)

    early, late = until(rows, 2020)
    campaign = bignet.from_tables(None, table(late.observations))
    updated = early.adjust(epoch=EPOCH, blocks=2, scheduler=scheduler).update(campaign, scheduler=scheduler)
    assert_allclose(xyz(updated), xyz(whole), rtol=0, atol=1e-6)
