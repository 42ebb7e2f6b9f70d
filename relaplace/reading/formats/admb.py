"""ADMB's data files: blocks of numbers, each under a comment that names it."""

import re
from typing import NamedTuple

from relaplace.reading.cells import BARE_NUMBER, Row
from relaplace.reading.layout import Table
from relaplace.reading.options import Options
from relaplace.support.errors import DataError

_NUMBERS = re.compile(rf"(?:(?:{BARE_NUMBER})(?:\s++|$))++", re.ASCII)


class _Block(NamedTuple):
    comments: list[str]
    rows: list[Row]

    @property
    def width(self) -> int:
        return max(len(row.cells) for row in self.rows)

    @property
    def words(self) -> list[str]:
        return self.comments[-1].split() if self.comments else []

    @property
    def has_header(self) -> bool:
        return len(self.rows) > 1 and len(set(self.words)) == len(self.words) == self.width > 1

    @property
    def name(self) -> str:
        own = self.comments[-2:-1] if self.has_header and self.comments[1:] else self.comments[-1:]
        return (
            re.sub(r"\s*[(\[].*|:$", "", "".join(own)[:200]).strip("_ ")
            or f"row {self.rows[0].line}"
        )

    @property
    def vector(self) -> list[Row] | None:
        """Its numbers, one to a row, unless it is a matrix."""
        is_flat = len(self.rows) == 1 or self.width == 1
        return [Row(row.line, [x]) for row in self.rows for x in row.cells] if is_flat else None


def table(text: str, name: str, options: Options) -> Table | None:
    """None for a file that is not of this kind, as one table with comments in it is not."""
    if "#" not in text or len(blocks := _blocks(text, options)) < 2:
        return None
    first, *rest = blocks
    is_even = all(len(row.cells) == first.width for x in blocks for row in x.rows)
    if is_even and len(first.words) == first.width and options.table is None:
        alike = [x for x in rest if len(x.words) == first.width]
        is_sure = first.width == 1 or re.search(r"(?i)\.(dat|pin|par|rep|ctl)$", name)
        if alike and not is_sure:
            options.notes.append(
                f"the comment above row {alike[0].rows[0].line} may be the header of another "
                "block, but all the rows are read as one table. Choose a block with `table`, or "
                "list that comment in `skip`."
            )
        if not (alike and is_sure):
            return None
    named: dict[str, _Block] = {}
    for block in blocks:
        named[block.name if block.name not in named else f"{block.name} [{len(named) + 1}]"] = block
    vectors = {name: block.vector for name, block in named.items()}
    scalars = {
        name: float(x[0].cells[0].replace("NA", "nan"))
        for name, x in vectors.items()
        if x and len(x) == 1
    }
    longer = {name: x for name, x in vectors.items() if name not in scalars}
    if (
        options.table is None
        and longer
        and all(longer.values())
        and len({len(x or ()) for x in longer.values()}) == 1
    ):
        rows = zip(*filter(None, longer.values()), strict=True)
        found = [Row(own[0].line, [x.cells[0] for x in own]) for own in rows]
        return Table(list(longer), found, " ", attrs=tuple(scalars.items()))
    chosen = options.chosen(
        named, f"this ADMB file has {len(named)} blocks, which do not make one table"
    )
    return _alone(chosen)._replace(attrs=tuple(scalars.items()))


def _alone(block: _Block) -> Table:
    if len(block.rows) == 1 and len(set(block.words)) == len(block.words) == block.width > 1:
        return Table(block.words, block.rows, " ")
    if block.vector:
        return Table([block.name], block.vector, " ")
    for row in (row for row in block.rows if len(row.cells) < block.width):
        raise DataError(
            f"row {row.line} has {len(row.cells)} numbers, and others in the block {block.name} "
            f"have {block.width}. Give each block a comment of its own."
        )
    names = block.words if block.has_header else [str(k + 1) for k in range(block.width)]
    return Table(names, block.rows, " ")


def _blocks(text: str, options: Options) -> list[_Block]:
    """None if anything but numbers stands outside the comments."""
    found, comments, is_open = list[_Block](), list[str](), False
    for line, whole in enumerate(text.split("\n"), 1):
        data, mark, comment = ("" if line in (options.skip or ()) else whole).partition("#")
        data, comment = data.strip(), comment.strip("#-=* \t")
        if data and not _NUMBERS.fullmatch(data):
            return []
        if not data:  # A row of numbers that is commented out names nothing.
            comments += [comment] * bool(comment and not _NUMBERS.fullmatch(comment))
            continue
        # As in "3  # nobs". In a block that has a name, such a comment is only a remark.
        is_named_here = (
            bool(mark and comment)
            and not (is_open and found[-1].comments)
            and (not comments or len(data.split()) == 1)
        )
        if comments or is_named_here or not is_open:
            found.append(_Block([comment] if is_named_here else comments, []))
        found[-1].rows.append(Row(line, data.split()))
        comments, is_open = [], not is_named_here
    return found
