"""The frame of a SINEX file. The format has no field for it, so it can only be read from free text."""

import re
from collections.abc import Callable

from bignet._errors import some
from bignet.formats.sinex.blocks import COMMENT, REFERENCE, Blocks
from bignet.formats.sinex.parameters import FRAME_LABEL
from bignet.geodesy.crs import find_frame, frame_name

_NAME = r"(?:(?:ITRF|ETRF|GDA|ATRF|NZGD) ?\d\d(?:\d\d)?|IG[SB-H]\d\d)\b"
_AS_FRAME = re.compile(rf"(?:frame|datum)(?: is)?([\s:=]{{1,40}})({_NAME})", re.IGNORECASE)
_ANY_FRAME = re.compile(rf"\b(?:{_NAME}|(?:ETRS|NAD|SIRGAS|JGD|CGCS|RGF|SWEREF) ?\d\d(?:\d\d)?\b)", re.IGNORECASE)
_OF_A_CHANGE = re.compile(r"transform|convert", re.IGNORECASE)
_OF_SOMETHING_ELSE = re.compile(r"orbit|antenna|priori|from (?:the )?(?:reference )?(?:frame|datum)", re.IGNORECASE)


def stated_frame(blocks: Blocks, warn: Callable[..., None]) -> str | None:
    """The frame that the comments name as such, as they spell it, if they leave no doubt."""
    lines = [line for name in (REFERENCE, COMMENT) for _, line in blocks.lines.get(name, ())]
    labelled = {line[len(FRAME_LABEL) + 1 :].strip() for line in lines if line.startswith(f" {FRAME_LABEL} ")}
    if len(labelled) == 1 and (label := labelled.pop()) and (find_frame(label) or not _ANY_FRAME.search(label)):
        return label
    claims = [(line, found) for line in lines for found in _AS_FRAME.finditer(line)]
    if not claims:
        return None
    telling = [line for line, _ in claims] + [line for line in lines if _OF_A_CHANGE.search(line)]
    names = [found[2] for _, found in claims] + [name for line in telling for name in _ANY_FRAME.findall(line)]
    frames = list(dict.fromkeys(frame_name(name.replace(" ", "")) for name in names))
    if len(frames) > 1 or all(_OF_SOMETHING_ELSE.search(line) for line, _ in claims):
        warn("unclear_frame", f"its comments name {some(frames)}, but do not say plainly which frame it is in")
        return None
    if not any(found[1].strip() for _, found in claims):  # a sentence, and no "frame: NAME"
        text = f"it is taken to be in {frames[0]}, from the comment {claims[0][0].strip()[:80]!r}"
        warn("guessed_frame", f"{text}; if that is wrong, give --input-frame {blocks.path.name}=NAME")
    return names[0].replace(" ", "")
