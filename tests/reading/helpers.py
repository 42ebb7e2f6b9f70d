"""Files for the reader's tests."""

import openpyxl

import relaplace as rl


def read(tmp_path, content, name="data.txt", **options):
    (path := tmp_path / name).write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return rl.read_table(path, **options)


def workbook(path, *sheets, merged=()):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    for cells in merged:
        sheet.merge_cells(cells)
    book.save(path)
    return path


def lists(table):
    """Each column's values, with None for those that are missing."""
    return {name: x.astype(object).where(x.notna(), None).tolist() for name, x in table.items()}
