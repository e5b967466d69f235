"""Tables as the sheets of an Excel workbook."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from bignet._errors import bad_input

MOST_ROWS = 1_048_575  # below the header
_LONGEST_TEXT = 32_767
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
_NARROWEST, _WIDEST = 14, 100


def write_workbook(sheets: Mapping[str, pa.Table], path: Path) -> None:
    """Text stays text, whatever it begins with, so that nothing runs as a formula."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    for name, table in sheets.items():
        if len(table) > MOST_ROWS:
            cause = f"a sheet holds {MOST_ROWS:,} rows, and there are {len(table):,} of {name}"
            raise bad_input("workbook", cause + "; choose some stations (--stations), or write CSV")

    def text_cell(sheet: Any, text: str, font: Any = None) -> Any:
        cell = WriteOnlyCell(sheet, _NOT_IN_XML.sub(lambda found: ascii(found[0])[1:-1], text)[:_LONGEST_TEXT])
        cell.data_type = "s"
        if font:
            cell.font = font
        return cell

    book = Workbook(write_only=True)
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "B2"
        for number, field in enumerate(table.schema, 1):
            longest = pc.max(pc.utf8_length(table[field.name])).as_py() if pa.types.is_string(field.type) else None
            width = max(len(field.name) + 2, _NARROWEST if longest is None else longest + 2)
            sheet.column_dimensions[get_column_letter(number)].width = min(width, _WIDEST)
        sheet.append([text_cell(sheet, heading, Font(bold=True)) for heading in table.column_names])
        for batch in table.to_batches(4096):
            for row in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                sheet.append([text_cell(sheet, own) if own and isinstance(own, str) else own for own in row])
    book.save(path)
