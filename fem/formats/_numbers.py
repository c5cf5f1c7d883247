"""Numbers as people and spreadsheets spell them."""

import math
import re
from collections.abc import Iterable

_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "-nan(ind)", "#div/0!", "#num!", "#value!", "#ref!"}
_SPELLING = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "'": " ", "\u2019": " "})
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+|\d{1,3}([., ]\d{3})+([.,]\d*)?)([ed][-+]?\d+)?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} ]\d{{3}})+([{mark}]\d*)?") for mark, other in (".,", ",.")}
_UNIT = r"\[[^\]]+\]|(?:[^\W\d_]|°)[^\s_.,;]{0,11}|[^\W\d_]{1,4}/\([^()]+\)"  # [m], mm, W/(m K)
_QUANTITY = re.compile(rf"[-+\u2212]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?\s*({_UNIT})")
_GRADE = re.compile(r"\d{3,5}([A-Z][A-Za-z]?|-[A-Z]\d*)?")  # of a material: 304, 316L, 6061-T6
_LONGEST_QUANTITY = 60  # characters; a longer cell is prose
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_COMPLEX = re.compile(rf"\(?([-+]?{_REAL}(?: ?[-+] ?{_REAL}[ij]|i))\)?")  # as 1-2i, 2i, or NumPy's (1-2j)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # its mark may be decimal, or separate thousands


def _tidy(cell: str) -> str:
    return cell.strip().translate(_SPELLING).strip().lower()


def is_number(cell: str) -> bool:
    """Whether `cell` is a number, in any convention, or the mark of a missing one."""
    if _COMPLEX.fullmatch(cell.strip()):
        return True
    cell = _tidy(cell)
    return cell in _MISSING or cell.lstrip("+-") in ("nan", "inf", "infinity") or bool(_NUMBER.fullmatch(_bare(cell)))


def is_grade(cell: str) -> bool:
    """Whether `cell` may name a category although it starts like a number."""
    return bool(_GRADE.fullmatch(cell.strip()))


def unit(cell: str) -> str:
    """The unit after the number in `cell`, if there is one."""
    match = _QUANTITY.fullmatch(cell.strip()) if len(cell) < _LONGEST_QUANTITY else None
    return match[1] if match and not is_number(cell) and not is_number(match[1]) else ""


def _bare(cell: str) -> str:
    """A cell without its percent sign."""
    return cell[:-1].rstrip() if cell.endswith("%") else cell


def decimal_mark(rows: Iterable[tuple[int, list[str]]], usual: str | None) -> str:
    """The mark that the cells show to be the decimal one. `usual` settles a table in which none does."""
    doubt, usual_seen = None, False
    for line, cells in rows:
        for cell in map(_bare, map(_tidy, cells)):
            has_mark = "," in cell or ("." in cell and "e" not in cell)
            if not has_mark or not _NUMBER.fullmatch(cell):
                continue
            if not _EITHER.fullmatch(cell):
                return _mark_of(cell)
            if "," in cell:
                doubt = doubt or (line, cell)
            else:
                usual_seen = True
    if doubt and (usual is None or usual_seen):
        raise ValueError(
            f"in {doubt[1]!r} on line {doubt[0]}, the comma may be a decimal comma or separate thousands. "
            "Save the numbers with decimal points and no separator of thousands."
        )
    return usual if doubt and usual else "."


def _mark_of(number: str) -> str:
    """The decimal mark is a number's last mark, unless that comes several times."""
    last, other = (",", ".") if number.rfind(",") > number.rfind(".") else (".", ",")
    return last if number.count(last) == 1 else other


def parse(cell: str, mark: str) -> complex | None:
    """The value of `cell`: NaN if it is missing, and `None` if it is no number with this decimal mark."""
    if match := _COMPLEX.fullmatch(cell.strip()):
        return complex(match[1].replace("i", "j").replace(" ", ""))
    cell = _tidy(cell)
    if cell in _MISSING:
        return math.nan
    if cell.endswith("%"):  # a share, as in a spreadsheet
        percent = parse(_bare(cell), mark) if cell.count("%") == 1 else None
        return None if percent is None else percent / 100
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(f"[^-+0-9{mark}]", "", cell)
    elif mark == "," and "." in cell and "e" not in cell:
        return None
    try:
        return float(cell.replace(mark, ".").replace("d", "e")) if "_" not in cell else None
    except ValueError:
        return None
