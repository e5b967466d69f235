"""The compiled scanner against expat."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bignet
from bignet.formats import xml, xml_columns

TAGS = ["root", "a", "bb", "c"]
PLAIN = (
    '<?xml version="1.0"?>\n<!-- top -->\n<root note="1 > 0">\r\n'
    + "<a>\n <bb> 1.5 </bb><c/><c ></c >\r\n"
    + "<!-- <a> - --><other><c>x &amp;&lt;&gt;&quot;&apos; é\xa0</c></other>\n</a>\n"
    + "<a><bb>two\r\nlines</bb></a>" * 9
    + "</root>\n"
).encode()
PIECES = [
    b"",
    b"<",
    b">",
    b"/",
    b"&",
    b"&#65;",
    b"\r",
    b"\n",
    b"\0",
    b"\xff",
    b"<c>",
    b"</c>",
    b"<!--x-->",
    b"--",
    b"1",
]
PIECES += [b"<![CDATA[<]]>", b' k="v"', b"<?pi?>", b"n:", b"</root>", b"<a/>"]


def columns(path, scanned):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(xml_columns, "SCANNED_FROM_BYTES", 0 if scanned else 1 << 30)
        patch.setattr(xml_columns, "_RUN_BYTES", 90)
        patch.setattr(xml, "_BLOCK", 90)
        try:
            attributes, runs = xml_columns.read_columns(path, TAGS, None)
        except bignet.InputError as error:
            return str(error)
    rows = []
    for run in runs:
        first = len(rows)
        for k, (tag, parent, line, text) in enumerate(zip(*run[:3], run.text.to_pylist(), strict=True)):
            rows.append((TAGS[tag] if tag >= 0 else run.unknown(k), parent + first if parent >= 0 else -1, line, text))
    return attributes, rows


def test_a_plain_file_is_scanned_and_read_as_expat_reads_it(tmp_path):
    (path := tmp_path / "a.xml").write_bytes(PLAIN)
    assert xml_columns._scanned(path, TAGS, None, "root")
    attributes, rows = columns(path, scanned=True)
    assert (attributes, rows) == columns(path, scanned=False)
    assert rows[:2] == [("a", -1, 4, ""), ("bb", 0, 5, "1.5")]
    assert [rows[5][3], rows[7][3]] == ["x &<>\"' é", "two\nlines"]


@settings(max_examples=200)
@given(st.lists(st.tuples(st.integers(0, len(PLAIN)), st.integers(0, 2), st.sampled_from(PIECES)), max_size=2))
def test_whatever_is_done_to_it_both_give_the_same(tmp_path_factory, edits):
    content = PLAIN
    for at, length, piece in edits:
        content = content[:at] + piece + content[at + length :]
    (path := tmp_path_factory.getbasetemp() / "edited.xml").write_bytes(content)
    assert columns(path, scanned=True) == columns(path, scanned=False)
