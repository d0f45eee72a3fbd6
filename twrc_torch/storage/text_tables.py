"""Numbers in text, as programs, spreadsheets and people write them."""

import itertools
import re
from collections.abc import Iterator

_SEPARATORS = str.maketrans(dict.fromkeys(',;[]"', " "))
_TRUTH = {"true": "1", "false": "0"}
_COMMENT = re.compile(r"(%|#(?!N/A|DIV/0|NAME|NULL|NUM!|REF!|VALUE!))[^\r\n]*")  # or a failed cell
_SNIFFED = 2**16  # characters

NumberedRow = tuple[int, list[str]]  # a line's number, and what it holds


class Lines:
    """Hands out the lines that are not blank or comments, and names the last one in errors."""

    def __init__(self, name: str, text: str) -> None:
        if "\0" in text[:_SNIFFED]:
            raise ValueError(
                f"{name} is not text; save a spreadsheet as CSV, and an array as .npy, .npz or .mat"
            )
        self._name, self.line = name, 0
        self._rows = self._split(
            _COMMENT.sub("", text.rstrip("\x1a").replace("\N{MINUS SIGN}", "-"))
        )

    def _split(self, text: str) -> Iterator[NumberedRow]:
        words = (line.translate(_SEPARATORS).split() for line in text.splitlines())
        return ((number, line) for number, line in enumerate(words, start=1) if line)

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self._name}, line {max(self.line, 1)}: {message}")

    def words(self) -> list[str]:
        """The words of the next line; none at the end."""
        self.line, words = next(self._rows, (self.line, []))
        return words

    def take(self, what: str, count: int | None = None, least: int = 0) -> list[int]:
        """The next line's whole numbers. `what` names them in errors."""
        if not (words := self.words()):
            raise self.error(f"the file ends here, before {what}")
        for word in words:
            digits = word.removeprefix("-")
            if not (digits.isascii() and digits.isdigit() and len(word) < 10) or int(word) < least:
                raise self.error(f"{what} must be whole numbers from {least}, got {word[:20]!r}")
        if count not in (None, len(words)):
            raise self.error(f"{what} must be {count} numbers, got {len(words)}")
        return [int(word) for word in words]


class Table(Lines):
    """Lines whose words are cells: an empty one is an error, and a comma may be a decimal point.

    It leaves out titles and headings, and a first column that numbers or names the rows.
    """

    def _split(self, text: str) -> Iterator[NumberedRow]:
        rows = itertools.dropwhile(lambda row: _is_heading(row[1]), _cells_in(text))
        head = list(itertools.islice(rows, 4))
        firsts = [next(filter(None, cells)) for _, cells in head]
        is_named, is_numbered = not any(map(_is_number, firsts)), _counts(firsts)
        columns, last_label = None, 0
        for place, (self.line, cells) in enumerate(itertools.chain(head, rows)):
            filled = [column for column, cell in enumerate(cells, 1) if cell]
            columns = columns or [*range(filled[0], filled[-1] + 1)]
            if any(own != usual for own, usual in zip(filled, columns, strict=False)):
                raise self.error(f"column {min({*filled} ^ {*columns})} has an empty cell; write 0")
            if filled != columns:
                raise self.error(f"every row must have {len(columns)} entries, got {len(filled)}")
            words = [_TRUTH.get(cell.lower(), cell) for cell in cells if cell]
            label = int(re.sub(r"\D", "", words[0])[:99] or 0) if is_named else 0  # as in row7
            is_misplaced = is_numbered and as_number(words[0]) != complex(firsts[0]) + place
            if is_misplaced or label < last_label:
                raise self.error(f"the rows must be numbered in order, got {words[0][:20]!r}")
            last_label = label
            yield self.line, words[1:] if (is_named or is_numbered) and words[1:] else words


def as_number(word: str) -> complex | None:
    """The word's number or None. It reads 1+2i and (1+2j), as Matlab and NumPy write them."""
    if re.fullmatch(r"\([\d.]+\)", word):  # to a spreadsheet that is a negative number
        return None
    try:
        return complex(re.sub(r"(?<=[\d.])\*?[iIJ]", "j", word).replace("+-", "-"))
    except ValueError:
        return None


def _is_number(word: str) -> bool:
    return word.lower() in _TRUTH or as_number(word) is not None


def _counts(words: list[str]) -> bool:
    """Whether the words are 0, 1, 2, ... or 1, 2, 3, ..., and too many to be zeros and ones."""
    counted = [[str(first + i) for i in range(len(words))] for first in (0, 1)]
    return len(words) > 2 and [re.sub(r"\.0*$", "", word) for word in words] in counted


def _is_heading(cells: list[str]) -> bool:
    """Whether a row is text, or the columns' numbers. Digits with a slip in them are neither."""
    words = [cell for cell in cells if cell]
    starts_with_text = bool(re.search(r"^[^\W\d]|[^\W\d]{2}", words[0]))
    is_text = starts_with_text and 2 * sum(map(_is_number, words)) < len(words)
    is_from_pandas = cells in (["", "0"], ["", "0", "1"])
    return (
        (is_text and not re.search("[01]{5}", " ".join(words))) or is_from_pandas or _counts(words)
    )


def _cells_in(text: str) -> Iterator[NumberedRow]:
    """The cells of each row that is not empty."""
    text = re.sub(r"(?<=[\d.]) +([-+]) +(?=[\d.eE+-]+\*?[ijIJ])", r"\1", text)  # 1 + 2i
    text = re.sub(r'"(-?\d+),([\deE+-]+)"', r"\1.\2", text).replace('"', "")  # "0,5"
    delimiter = _delimiter_of(_last_lines(text := _one_row_a_line(text)))
    for number, line in enumerate(text.splitlines(), start=1):
        cells = (cell.replace(",", ".").split() or [""] for cell in line.split(delimiter))
        if any(words := list(itertools.chain.from_iterable(cells))):
            yield number, words


def _last_lines(text: str) -> str:
    """A sample of the rows, since a title may have any punctuation."""
    return "\n".join([x for x in text[:_SNIFFED].splitlines() if re.search(r"\w", x)][-2:])


def _delimiter_of(rows: str) -> str | None:
    """What parts the cells; None stands for spaces.

    Other commas are decimal points, as in `0,5;1` and `0,5 1,5`.
    """
    if found := re.search(r"[\w)] *([\t;])", rows):
        return found[1]
    has_decimal_commas = re.search(r"\d,\d+\S* +-?\d", rows) and not re.search(r",\S*,|,\s", rows)
    return "," if "," in rows and not has_decimal_commas else None


def _one_row_a_line(text: str) -> str:
    """Rewrites Python's `[[1, 0], [0, 1]]`, and Matlab's `[1 0; 0 1]` with or without brackets.

    Semicolons part cells, not rows, if there are several lines and one number between any two.
    """
    if re.search(r"\[\s*\[", text):
        text = " ".join(text.split()).replace("]", "\n")
    rows = _last_lines(text)
    has_long_cells = re.search(r"\d[ \t]+-?\d|,[^;\n]*,|, ", rows)
    are_all_cells = "\n" in rows and re.search(r"\w *; *[-\w]", rows) and not has_long_cells
    semicolons_end_rows = ";" in rows and re.search(r"\d[ \t,]+-?\d", rows) and not are_all_cells
    if "[" in rows or "]" in rows or text.lstrip().startswith("[") or semicolons_end_rows:
        return re.sub(r"[][,\t]", " ", re.sub(r";[ \t]*\n?", "\n", text))
    return text
