"""Running the commands in a page's console blocks, and putting their output under them."""

import io
import os
import re
import shlex
from contextlib import redirect_stdout
from pathlib import Path

from bignet.cli import main


def with_output(page):
    def block(found):
        commands = re.findall(r"^\$ (.*)$", found[1], re.MULTILINE)
        return "```console\n" + "".join(f"$ {line}\n{_output(*shlex.split(line))}" for line in commands) + "```"

    return re.sub(r"```console\n(.*?)```", block, page, flags=re.DOTALL)


def _output(program, *arguments):
    if program == "cd":
        os.chdir(*arguments)
        return ""
    if program == "cat":
        return Path(*arguments).read_text(encoding="utf-8")
    if program == "grep":
        after, pattern, name = arguments
        lines = Path(name).read_text(encoding="utf-8").splitlines(keepends=True)
        first = next(k for k, line in enumerate(lines) if pattern in line)
        return "".join(lines[first : first + 1 + int(after.removeprefix("-A"))])
    assert program == "bignet", program
    with redirect_stdout(io.StringIO()) as printed:
        assert main(list(arguments)) == 0, arguments
    return printed.getvalue()


def comparable(page):
    """Without what differs from run to run or machine to machine: a result's id, the condition and file sizes."""
    return re.sub(r"\b[0-9a-f]{16}\b|condition \S+|[\d.]+ MB", "", page)
