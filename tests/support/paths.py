from pathlib import Path

ROOT = Path(__file__).parents[2]
DATA = ROOT / "data"
FORMAT_1 = ROOT / "tests" / "released" / "format-1"
