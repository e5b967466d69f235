"""A small job in US survey feet on a State Plane grid, and its adjustment by SciPy and PROJ alone."""

import itertools

import numpy as np
import openpyxl
import pytest
from pyproj import Transformer
from scipy.optimize import least_squares

import bignet

US_FOOT = 1200 / 3937
CRS = "EPSG:2232"  # Colorado Central, in US survey feet
GEOID_FT = -56.0
TRUTH = {
    "CP1": (3140000.0, 1700000.0, 5280.0),
    "CP2": (3141500.0, 1700200.0, 5291.5),
    "101": (3140400.0, 1700900.0, 5342.25),
    "102": (3141200.0, 1701000.0, 5250.75),
}
_TO_GEOGRAPHIC = Transformer.from_crs(CRS, "EPSG:4269", always_xy=True)
_TO_GEOCENTRIC = Transformer.from_pipeline("+proj=cart +ellps=GRS80")


def refusal(*sources, **options):
    """The text of the error that adjusting them raises."""
    with pytest.raises(bignet.InputError) as caught:
        bignet.adjust(list(sources), **options)
    return str(caught.value)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def dms(degrees):
    minutes, seconds = divmod(round(degrees % 360 * 3600, 1), 60)
    return f"{minutes // 60:.0f}°{minutes % 60:02.0f}'{seconds:04.1f}\""


def sight(points, at, to, hi, ht):
    """Azimuth and zenith angle in degrees, and the slope distance in feet."""
    lon, lat = _TO_GEOGRAPHIC.transform(*np.transpose([points[at][:2], points[to][:2]]))
    heights = (np.array([points[at][2] + hi, points[to][2] + ht]) + GEOID_FT) * US_FOOT
    line = np.diff(_TO_GEOCENTRIC.transform(lon, lat, heights))[:, 0]
    lon, lat = np.radians([lon[0], lat[0]])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    length = np.linalg.norm(line)
    azimuth = np.arctan2(line @ east, line @ np.cross(up, east))
    return np.degrees(azimuth), np.degrees(np.arccos(line @ up / length)), length / US_FOOT


class Job:
    """Every line on both faces, with an instrument that has these errors in arcseconds, and a levelled loop."""

    def __init__(self, collimation=0.0, index=0.0):
        rng, self.sights = np.random.default_rng(3), []
        for k, at in enumerate(TRUTH):
            for face, sign in enumerate((1, -1)):
                for to in [name for name in TRUTH if name != at][::sign]:
                    azimuth, zenith, length = sight(TRUTH, at, to, 5.1, 6.5)
                    hz = azimuth - 70 * k + (sign * collimation / np.sin(np.radians(zenith)) + rng.normal(0, 2)) / 3600
                    v = zenith + (sign * index + rng.normal(0, 3)) / 3600
                    hz, v = np.round(np.array([hz, v]) * 36000) / 36000
                    self.sights.append((at, to, face, hz, v, round(length + rng.normal(0, 0.007), 3)))
        route = [*TRUTH, "CP1"]
        self.levels = [
            (at, to, round(TRUTH[to][2] - TRUTH[at][2] + rng.normal(0, 0.003), 4), 1500.0 + 400 * k)
            for k, (at, to) in enumerate(itertools.pairwise(route))
        ]

    def sheets(self):
        """The levelling has no sigmas: `WEIGHTS` gives them."""
        control = [
            [
                name,
                *(point if name[0] == "C" else np.round(point).tolist()),
                GEOID_FT,
                "yes" if name[0] == "C" else "no",
            ]
            for name, point in TRUTH.items()
        ]
        book = [
            [at, to, 5.1, 6.5, dms(hz + 180 * face), dms(360 - v if face else v), length, 2, 3, 0.007]
            for at, to, face, hz, v, length in self.sights
        ]
        return {
            "Control": [["Job 2412"], ["Point", "East", "North", "Elev (ft)", "Geoid (ft)", "Fixed"], *control],
            "Field book": [
                ["Station", "Target", "HI", "HT", "Hz", "V", "SD", "Sigma Hz", "Sigma V", "Sigma SD"],
                [None, None, "ft", "ft", "dms", "dms", "ft", "sec", "sec", "ft"],
                *book,
            ],
            "Levels": [["From", "To", "dH (ft)", "Length (ft)"], *self.levels],
        }

    WEIGHTS = ({"type": "level", "root_km": 0.0012},)

    def solved(self):
        """The easting, northing and height of 101 and 102 in feet, and vtpv."""

        def misfits(x):
            points = TRUTH | {"101": TRUTH["101"] + x[:3], "102": TRUTH["102"] + x[3:6]}
            zeros = dict(zip(TRUTH, x[6:] + 70 * np.arange(4), strict=True))
            found = []
            for at, to, _, hz, v, length in self.sights:
                azimuth, zenith, slope = sight(points, at, to, 5.1, 6.5)
                turn = (azimuth - zeros[at] - hz + 180) % 360 - 180
                found += [turn * 3600 / 2, (zenith - v) * 3600 / 3, (slope - length) / 0.007]
            for at, to, rise, length in self.levels:
                sigma = 0.0012 * np.sqrt(length * US_FOOT / 1000) / US_FOOT
                found.append((points[to][2] - points[at][2] - rise) / sigma)
            return np.array(found)

        def jacobian(x):
            return np.transpose([(misfits(x + step) - misfits(x - step)) / 0.02 for step in 0.01 * np.eye(10)])

        fit = least_squares(misfits, np.zeros(10), jacobian, method="lm", xtol=1e-6)
        return np.array([TRUTH["101"], TRUTH["102"]]) + fit.x[:6].reshape(2, 3), 2 * fit.cost
