"""What each step did, as it goes into the result."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from bignet._files import sha256


class Log:
    """`steps` go into the summary, and `lists` into the result's folder as tables."""

    def __init__(self) -> None:
        self.steps: list[dict[str, Any]] = []
        self.lists: dict[str, pa.Table] = {}

    def step(self, name: str, count: Any, text: str, files: Sequence[Path] = ()) -> None:
        read = [{"path": str(path), "sha256": sha256(path)} for path in files]
        self.steps.append({"step": name, "count": int(count), "text": text, "files": read})

    def changed(self, step: str, noun: str, ids: pa.Array, change: pa.Array | str) -> None:
        """One row of the list `changes` for each station or observation."""
        columns = {"step": step, "table": noun, "id": ids, "change": change}
        rows = pa.table({
            name: pa.repeat(column, len(ids)) if isinstance(column, str) else column for name, column in columns.items()
        })  # fmt: skip
        self.lists["changes"] = pa.concat_tables([self.lists.get("changes", rows[:0]), rows])
