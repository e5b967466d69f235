"""gama-g3 files give what the same network gives as tables."""

import numpy as np
import pytest

import bignet
from tests.formats.test_gama import POINTS, document
from tests.support.mutation import mutated, read_or_refused
from tests.support.networks import Survey, columns
from tests.support.surveying import refusal

TAGS = {"gnss": "vector", "position": "xyz", "slope_distance": "distance", "level": "hdiff"}


def elements(**values):
    return "".join(
        f"<{tag.replace('_', '-')}>{value}</{tag.replace('_', '-')}>"
        for tag, value in values.items()
        if value is not None
    )


def sexagesimal(degrees):
    minutes, seconds = divmod(abs(degrees) * 3600, 60)
    return f"{'-' * bool(degrees < 0)}{minutes // 60:.0f}-{minutes % 60:.0f}-{seconds:.9f}"


def observation(row, unit=1e6):
    kind, tag = row["type"], TAGS.get(row["type"], row["type"])
    ends = {"id": row["from"]} if kind in ("position", "height") else {"from": row["from"], "to": row["to"]}
    heights = {"from_dh": row.get("hi"), "to_dh": row.get("ht")}
    if kind in ("gnss", "position"):
        values = {name: row[name] for name in (("dx", "dy", "dz") if kind == "gnss" else "xyz")}
        terms = "".join(elements(flt=row[name] * unit) for name in ("cxx", "cxy", "cxz", "cyy", "cyz", "czz"))
        return elements(
            obs=elements(**{tag: elements(**ends, **values, **heights)}, cov_mat=elements(dim=3, band=2) + terms)
        )
    if kind == "angle":  # in gons and cc
        ends, heights = {"from": row["from"], "left": row["back"], "right": row["to"]}, {}
        value = {"val": row["value"] / 0.9, "variance": (row["sigma"] / 0.324) ** 2}
    elif kind == "zenith":
        value = {"val": sexagesimal(row["value"]), "stdev": row["sigma"]}
    else:
        value = {"val": row["value"], "stdev": row["sigma"] * 1e3}
    return elements(obs=elements(**{tag: elements(**ends, **value, **heights)}))


def text_of(rows, unit=1e6):
    lines = ["<constants><ellipsoid><id>grs80</id></ellipsoid></constants>", "<free><n/><e/><u/></free>"]
    for row in rows.stations:
        place = elements(
            id=row["id"], b=sexagesimal(row["lat"]), l=sexagesimal(row["lon"]), h=row["h"], geoid=row["geoid"]
        )
        plumb = elements(db=row["xi"], dl=row["eta"] / np.cos(np.radians(row["lat"])))
        lines.append(elements(point=place + plumb + "<fixed><n/><e/><u/></fixed>" * bool(row.get("fix"))))
    lines += [observation(row, unit) for row in rows.observations]
    return "<gnu-gama-data>\n<text>A test</text>\n<g3-model>\n" + "\n".join(lines) + "\n</g3-model>\n</gnu-gama-data>\n"


def surveyed():
    survey = Survey(2, 3, (-33.0, -70.0))
    for at, to, back in (("S0", "S1", "S2"), ("S1", "S2", "S0")):
        survey.observe("gnss", at, to, hi=1.5, ht=2.0)
        survey.observe("slope_distance", at, to, hi=1.5, ht=2.0)
        survey.observe("zenith", at, to, hi=1.5, ht=2.0, refraction=0.0)
        survey.observe("angle", at, to, back, hi=0.0, ht=0.0)
        survey.observe("level", at, to)
        survey.observe("height", to)
        survey.observe("position", to, hi=0.0)
    rows = survey.rows()
    for row in rows.observations:
        if row["type"] == "position":
            del row["hi"]
    return rows


ROWS = surveyed()


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "net.xml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / "net.xml"

    return write


@pytest.mark.parametrize("unit", [1e6, 1])
def test_every_type_gives_what_tables_give(file, unit):
    solution, expected = bignet.adjust(file(text_of(ROWS, unit))), ROWS.adjust()
    names = "x", "y", "z", "sd_e", "sd_u"
    np.testing.assert_allclose(
        columns(solution.stations, *names), columns(expected.stations, *names), atol=1e-7, rtol=0
    )
    assert solution.summary["vtpv"] == pytest.approx(expected.summary["vtpv"], rel=1e-5)
    assert any("are read as m²" in warning for warning in solution.summary["warnings"]) == (unit == 1)


def test_states_hold_until_they_change_and_a_matrix_may_span_observations(file):
    points = "".join(
        f"<{state}><n/><e/><u/></{state}><point><id>{state}</id></point>" for state in ("constr", "free", "unused")
    )
    levels = "".join(
        elements(hdiff=elements(**{"from": "constr"}, to=to, val=1)) for to in ("free", "unused", "absent")
    )
    band = elements(dim=3, band=1) + "".join(elements(flt=value) for value in (4, 1, 9, 2, 16))
    network = bignet.read(
        file(elements(gnu_gama_data=elements(g3_model=points + elements(obs=levels + elements(cov_mat=band)))))
    )
    assert network.stations["datum"].to_pylist() == ["enu", "", "", ""]
    assert network.observations["enabled"].to_pylist() == [True, False, False]
    assert network.observations["sigma"].to_pylist() == pytest.approx([0.002, 0.003, 0.004])
    assert network.covariances["covariance"].to_pylist() == pytest.approx([1e-6, 2e-6])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("stdev>", "sigma>", "<sigma> is not known within <distance>"),
        ("<dim>3", "<dim>4", "its dim and band need 9"),
        ("grs80", "egg", "needs an <id> that is known"),
        ("<u/></free>", "<u/></free><fixed><n/></fixed>", "one state for <n> and <e>"),
        ("g3-model>", "g3-adjustment-results>", "is a result of gama-g3"),
        ("<hdiff>", "<hdiff><variance>1</variance>", "has 1 observed values, but variances for 2"),
    ],
)
def test_a_fault_is_named(file, old, new, cause):
    assert cause in refusal(file(text_of(ROWS).replace(old, new)))


LOCAL = document(
    POINTS + '<obs from="A">\n<direction to="B" val="10" stdev="1"/>\n<z-angle to="B" val="301" stdev="1"/>\n</obs>'
)


@pytest.mark.parametrize("text", [text_of(ROWS), LOCAL])
def test_damage_gives_a_typed_error_or_a_network(file, text):
    assert {read_or_refused(file(mutated(text.encode(), seed))) for seed in range(80)} == {True, False}
