"""Small geoid grids of a known function, in each format."""

import struct

import numpy as np

SOUTH, WEST, STEP, ROWS, COLUMNS = 47.5, 10.5, 0.05, 21, 25


def tilted(lat, lon):
    return 45 + 2 * (lat - 48) - 1.5 * (lon - 11)


def nodes(function, south=SOUTH, west=WEST, step=STEP):
    """From the south-west, row by row."""
    return function(*np.meshgrid(south + step * np.arange(ROWS), west + step * np.arange(COLUMNS), indexing="ij"))


def write_ntv2(
    path, subgrids=((tilted, SOUTH, WEST, STEP),), order="<", radians=False, systems=("", ""), axes=(0,) * 4
):
    def record(name, form, value):
        return name.ljust(8).encode() + struct.pack(order + form, value).ljust(8, b"\0")

    content = record("NUM_OREC", "i", 11) + record("NUM_SREC", "i", 11) + record("NUM_FILE", "i", len(subgrids))
    content += record("GS_TYPE", "8s", b"RADIANS " if radians else b"SECONDS ") + record("VERSION", "8s", b"")
    content += b"".join(record("SYSTEM", "8s", name.encode()) for name in systems)
    content += b"".join(record("AXIS", "d", axis) for axis in axes)
    for function, south, west, step in subgrids:
        limits = south, south + step * (ROWS - 1), -west - step * (COLUMNS - 1), -west, step, step
        content += record("SUB_NAME", "8s", b"A") + record("PARENT", "8s", b"NONE") + record("", "d", 0) * 2
        content += b"".join(record("", "d", 3600 * limit) for limit in limits)
        height, unit = nodes(function, south, west, step)[:, ::-1], np.radians(1 / 3600) if radians else 1
        values = np.stack([height, 0 * height + 3 * unit, 0 * height - 4 * unit, 0 * height], axis=2)
        content += record("GS_COUNT", "i", height.size) + values.astype(order + "f4").tobytes()
    path.write_bytes(content)
    return path


def write_gtx(path, function=tilted):
    path.write_bytes(
        struct.pack(">4d2i", SOUTH, WEST, STEP, STEP, ROWS, COLUMNS) + nodes(function).astype(">f4").tobytes()
    )
    return path


def write_geotiff(path, function=tilted, texts=None):
    """`texts` are further tags, such as GDAL's for gaps (42113) and metadata (42112)."""
    pixels = nodes(function)[::-1].astype("<f4").tobytes()
    scale = struct.pack("<3d", STEP, STEP, 0)
    tie = struct.pack("<6d", 0, 0, 0, WEST, SOUTH + STEP * (ROWS - 1), 0)
    keys = struct.pack("<16H", 1, 1, 1, 3, 1024, 0, 1, 2, 1025, 0, 1, 2, 2048, 0, 1, 4326)  # geographic, pixel is point
    at = np.cumsum([8, len(pixels), len(scale), len(tie), len(keys)])
    shorts = {256: COLUMNS, 257: ROWS, 258: 32, 259: 1, 262: 1, 277: 1, 278: ROWS, 284: 1, 339: 3}
    tags = [(tag, 3, 1, value) for tag, value in shorts.items()] + [(273, 4, 1, at[0]), (279, 4, 1, len(pixels))]
    tags += [(33550, 12, 3, at[1]), (33922, 12, 6, at[2]), (34735, 3, 16, at[3])]
    for tag, text in (texts or {}).items():
        tags.append((tag, 2, len(text) + 5, at[4]))
        keys, at[4] = keys + text.encode() + bytes(5), at[4] + len(text) + 5
    directory = struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *tag) for tag in sorted(tags)) + bytes(4)
    path.write_bytes(b"II*\0" + struct.pack("<I", at[4]) + pixels + scale + tie + keys + directory)
    return path
