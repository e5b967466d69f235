import shutil
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.manual.reference import reference_page
from tests.manual.tutorial import with_output

ROOT = Path(__file__).parents[2]
PAGES = {
    ROOT / "docs" / "tutorial.md": lambda path: with_output(path.read_text(encoding="utf-8")),
    ROOT / "docs" / "python.md": lambda _: reference_page(),
}


def made_afresh(path):
    """The page's text, from running its examples in an empty folder with a copy of `data`."""
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        shutil.copytree(ROOT / "data", Path(folder, "data"))
        with chdir(folder):
            return PAGES[path](path)
