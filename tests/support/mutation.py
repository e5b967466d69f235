"""Seeded damage to a file, which must then be read or refused, and never crash a reader."""

import random

import bignet

_NEW = [b"", b"\n", b" ", b"-", b".", b"0", b"9", b"99999999", b"e999", b"nan", b"\xff", b"\0", b"<", b'"', b"*", b"\t"]


def mutated(content, seed):
    rng = random.Random(seed)
    for _ in range(rng.randint(1, 3)):
        lines, at = content.splitlines(True) or [b""], rng.randrange(len(content) + 1)
        k, how = rng.randrange(len(lines)), rng.random()
        if how < 0.6:
            content = content[:at] + (new := rng.choice(_NEW)) + content[at + rng.choice([0, 1, len(new), 7]) :]
        elif how < 0.95:
            content = b"".join(lines[:k] + [lines[k]] * rng.choice([0, 2]) + lines[k + 1 :])
        else:
            content = content[:at]
    return content


def read_or_refused(*paths, **options):
    """Whether they could be read."""
    try:
        bignet.read(*paths, **options)
    except bignet.InputError as error:
        assert error.faults  # noqa: PT017
        return False
    return True
