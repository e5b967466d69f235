import json
import shutil

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

import bignet
from tests.support import oracle
from tests.support.moving import EPOCH, Campaigns, until, velocities, write_velocity_grid
from tests.support.networks import columns, table, xyz

KAIKOURA = (-42.40, 173.66)


@pytest.fixture
def model(reference):
    return reference / "nzgd2000" / "nz_linz_nzgd2000-20180701.json"


class Shaken(Campaigns):
    """The marks follow PROJ's own pipeline, and then their velocity."""

    def __init__(self, model, seed=1, drift=0.0):
        super().__init__(seed, 5, KAIKOURA)
        self.velocity = {name: drift * own * (name != "S0") for name, own in self.velocity.items()}
        self.model = model

    def at(self, epoch):
        super().at(epoch)
        search = pyproj.datadir.get_data_dir()
        pyproj.datadir.append_data_dir(self.model.parent)
        try:
            pipeline = pyproj.Transformer.from_pipeline(f"+proj=defmodel +model={self.model} +ellps=GRS80")
            for name, mark in self.marks.items():
                lon, lat, h, _ = pipeline.transform(mark.lon, mark.lat, mark.h, epoch, errcheck=True)
                self.marks[name] = oracle.Mark(mark.row | {"lat": lat, "lon": lon, "h": h})
        finally:
            pyproj.datadir.set_data_dir(search)
        return self

    def campaigns(self, *epochs):
        for epoch in epochs:
            self.at(epoch).observe_all("gnss", "slope_distance", "direction", "level").observe_at_random(
                oracle.OBSERVES
            )
        self.marks, self.at = self.start, lambda _: self
        return self.rows(given=[], noise=False)

    @property
    def truth(self):
        return [mark.xyz for mark in self.start.values()]


def test_observations_from_before_and_after_an_earthquake_fit(model):
    survey = Shaken(model)
    rows = survey.campaigns(2015.0, 2017.5)
    static = rows.adjust()
    assert abs(columns(static.observations, "residual")).max() > 0.05
    assert "unmodelled_motion" in {notice.kind for notice in static.notices}
    solution = rows.adjust(deformation=model)
    assert solution.summary["vtpv"] < 1e-6
    assert_allclose(xyz(solution), survey.truth, rtol=0, atol=1e-6)


@pytest.mark.parametrize("frame", [None, "NZGD2000", "ITRF96"])
def test_the_step_between_the_models_frames_is_taken_once(model, frame):
    survey = Shaken(model)
    rows = survey.campaigns(2015.0, 2017.5)
    rows = rows._replace(
        stations=[row | {"frame": "NZGD2000"} for row in rows.stations],
        observations=[row | {"frame": "ITRF96"} for row in rows.observations],
    )
    early, late = until(rows, 2016)
    solution = early.adjust(deformation=model, frame=frame).update(bignet.from_tables(None, table(late.observations)))
    assert solution.summary["reference"]["frame"] == "NZGD2000"
    assert not {"mixed_frames", "assumed_frame"} & {notice.kind for notice in solution.notices}
    assert_allclose(xyz(solution), survey.truth, rtol=0, atol=1e-6)


def test_velocities_are_estimated_on_top_of_the_model(model):
    survey = Shaken(model, drift=0.1)
    solution = survey.campaigns(2010.0, 2015.0, 2019.0).adjust(deformation=model, velocities=True, epoch=EPOCH)
    secular = columns(solution.stations, "model_ve", "model_vn", "model_vu")
    assert (np.linalg.norm(secular, axis=1) > 0.03).all()
    assert_allclose(velocities(solution) - secular, list(survey.velocity.values()), atol=2e-5)


def test_a_station_or_date_outside_the_model_is_a_fault(model):
    rows = Shaken(model).campaigns(2015.0)
    rows.observations[3]["epoch"] = 2060.0
    with pytest.raises(bignet.InputError, match=r"row 4: its epoch 2060\.000 is outside the deformation model"):
        rows.adjust(deformation=model)
    rows.observations[3]["epoch"] = None
    with pytest.raises(bignet.InputError, match="row 4: it has no `epoch`"):
        rows.adjust(deformation=model)
    with pytest.raises(bignet.InputError, match="station 'S0' lies outside the model"):
        Campaigns(1, 3).observe_all("gnss").rows(given=[]).adjust(deformation=model)


def test_a_model_that_is_incomplete_or_has_changed_is_refused(model, tmp_path):
    rows, copy = Shaken(model).campaigns(2015.0), tmp_path / "a folder" / "model.json"
    content = json.loads(model.read_text())
    content["components"] = content["components"][:1]
    copy.parent.mkdir()
    copy.write_text(json.dumps(content))
    with pytest.raises(bignet.InputError, match=r"grid02\.tif is missing"):
        rows.adjust(deformation=copy)
    shutil.copy(model.with_name(content["components"][0]["spatial_model"]["filename"]), copy.parent)
    solution = rows.adjust(deformation=copy)
    copy.write_text(json.dumps(content | {"version": "another"}))
    with pytest.raises(bignet.InputError, match="has changed"):
        solution.update(remove=["o1"])


@pytest.mark.parametrize(
    ("content", "cause"), [("{", "not valid JSON"), ("{}", "lacks 'components'"), ("no grid", "PROJ cannot use it")]
)
def test_a_file_that_is_no_model_is_refused(content, cause, tmp_path):
    (tmp_path / "model").write_text(content)
    with pytest.raises(bignet.InputError, match=cause):
        Campaigns(1, 3).observe_all("gnss").rows(given=[]).adjust(deformation=tmp_path / "model", epoch=EPOCH)


def steady_campaigns(survey):
    for epoch in (1995.0, 2025.0):
        survey.at(epoch).observe_all("gnss", "azimuth").observe_at_random(oracle.OBSERVES)
    return survey.rows(given=[], noise=False)


def test_a_velocity_grid_moves_every_type(tmp_path):
    survey = Campaigns(2, 4)
    write_velocity_grid(
        tmp_path / "a grid.tif", lambda lat, lon: [20 + 300 * (lon - 11), 15 + 0 * lat, -200 * (lat - 48)]
    )
    for name, mark in survey.marks.items():
        survey.velocity[name] = np.array([20 + 300 * (mark.lon - 11), 15, -200 * (mark.lat - 48)]) / 1000
    solution = steady_campaigns(survey).adjust(deformation=tmp_path / "a grid.tif", epoch=EPOCH)
    assert solution.summary["vtpv"] < 1e-4
    assert_allclose(xyz(solution), [mark.xyz for mark in survey.start.values()], rtol=0, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"velocities": True}])
def test_a_plate_moves_every_type(options):
    survey = Campaigns(2, 4, (-35.0, 149.0))
    pole = np.radians([1.487, 1.175, 1.223]) / 3.6e6  # Australia's in the ITRF2020 model, in mas a year
    for name, mark in survey.marks.items():
        survey.velocity[name] = oracle.axes(mark.lat, mark.lon) @ np.cross(pole, mark.xyz)
    solution = steady_campaigns(survey).adjust(frame="ITRF2020", plate="AUST", epoch=EPOCH, **options)
    assert solution.summary["vtpv"] < 1e-4
    assert_allclose(xyz(solution), [mark.xyz for mark in survey.start.values()], rtol=0, atol=1e-5)
