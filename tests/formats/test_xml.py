import xml.etree.ElementTree as ET

import pytest

import bignet
from bignet.formats import xml


def rows(tmp_path, content, encoding=None):
    path = tmp_path / "a.xml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return [row for run in xml.read_elements(path, encoding) for row in zip(*run, strict=True)]


def test_elements_come_with_text_line_and_depth(tmp_path):
    text = '\n<?xml version="1.0"?>\n<!DOCTYPE r SYSTEM "absent.dtd">\n<r>\n<n:a k="&lt;"> x<b>1</b>y </n:a></r>'
    assert xml.root_element(text.encode()) == "r"
    assert rows(tmp_path, text) == [("r", {}, "", 4, 0), ("a", {"k": "<"}, "xy", 5, 1), ("b", {}, "1", 5, 2)]


@pytest.mark.parametrize("block", [64, 101, 1000])
def test_runs_hold_whole_children_wherever_blocks_end(tmp_path, monkeypatch, block):
    monkeypatch.setattr(xml, "_BLOCK", block)
    text = "<r>" + "".join(f"\n<a>\n<b>é{i}</b><c><d>{'x' * i}</d></c></a>" for i in range(150)) + "</r>"
    expected = [(each.tag, (each.text or "").strip()) for each in ET.fromstring(text).iter()]
    assert [(row[0], row[2]) for row in rows(tmp_path, text)] == expected
    assert {run.depth[0] for run in xml.read_elements(tmp_path / "a.xml")} == {0, 1}


@pytest.mark.parametrize(
    ("declared", "used"),
    [("cp-1250", "cp1250"), ("ISO-8859-2", "latin2"), ("utf-8", "utf-16"), ("UTF-16", "utf-8"), ("utf-8", "utf-8-sig")],
)
def test_encodings(tmp_path, declared, used):
    content = f'<?xml version="1.0" encoding="{declared}"?><r id="Šář"/>'.encode(used)
    assert xml.root_element(content) == "r"
    assert rows(tmp_path, content)[0][1] == {"id": "Šář"}


def test_an_undeclared_code_page_must_be_named(tmp_path):
    content = '<r>\n<a id="Šář"/></r>'.encode("cp1250")
    assert rows(tmp_path, content, "cp1250")[1][1] == {"id": "Šář"}
    with pytest.raises(bignet.InputError, match="row 2: is not UTF-8"):
        rows(tmp_path, content)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE r [<!ENTITY a "b">]><r>&a;</r>', "declares an entity"),
        ('<!DOCTYPE r [<!ENTITY a SYSTEM "a.xml">]><r>&a;</r>', "declares an entity"),
        ('<!DOCTYPE r SYSTEM "r.dtd"><r id="1&a;"/>', "undefined entity"),
        ("<r>" * 100, "nested more than 64"),
        ("<r>\n<a>", "row 2: ends before"),
        ("<r><a></r>", "mismatched tag"),
        ("<r><a/>12<a/></r>", "'12' stands between"),
        ('<?xml version="1.0" encoding="hex"?><r/>', "unknown encoding"),
        ("<r><!--" + "x" * 5000, "comment is longer"),
        ("<r><a>" + "x" * 50000, "without an element"),
    ],
    ids=range(10),
)
def test_refusals(tmp_path, monkeypatch, text, cause):
    for name, size in ("_BLOCK", 500), ("LONGEST_TAG", 2000), ("LONGEST_TEXT", 20000):
        monkeypatch.setattr(xml, name, size)
    with pytest.raises(bignet.InputError, match=cause):
        rows(tmp_path, text)


def test_other_files_have_no_root():
    assert xml.root_element(b"id,lat,lon\n<a>,1,2") is None
