"""Ellipsoids by Gama's names, of which most are PROJ's too."""

from bignet.geodesy.ellipsoid import Ellipsoid

_PROJ_NAMES = {"krassovski": "krass", "hayford": "intl", "international": "intl", "clarke1866": "clrk66"}


def named_ellipsoid(name: str) -> Ellipsoid | None:
    from pyproj import Geod, get_ellps_map  # slow to import, and few files need it

    known = {key.lower(): key for key in get_ellps_map()}.get(_PROJ_NAMES.get(name.lower(), name.lower()))
    return Ellipsoid(Geod(ellps=known).a, Geod(ellps=known).f) if known else None
