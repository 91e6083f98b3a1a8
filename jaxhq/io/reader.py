"""The one call that reads a file."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from jaxhq.errors import InputError, nearest
from jaxhq.io.compressed import SMALLER
from jaxhq.io.formats import find_tables
from jaxhq.io.missing_codes import MissingCodes, NaValues
from jaxhq.io.read_options import ReadOptions, check_names
from jaxhq.io.table_choice import choose
from jaxhq.limits import require_memory


def read(
    path: str | os.PathLike[str],
    *,
    na_values: NaValues = None,
    table: int | str | None = None,
    names: Iterable[str] | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a table from a CSV, Excel, Stata or Parquet file, plain or in gzip or zip.

    The format, encoding, separator and decimal mark are found from the content. Titles,
    comments, footers and empty rows are skipped. In a column of numbers, blanks, ``.``, ``..``,
    ``NA`` and ``#N/A`` are missing. Labels such as ``NA`` and ``007`` are kept as typed.

    Parameters
    ----------
    path : str or path
        A file on this computer. A URL is not fetched.
    na_values : number, str, list of them, or dict of them by column, optional
        More codes for a missing value. A number matches however it is spelled.
    table : int or str, optional
        Which table, sheet or zip member to read: its number from 1, or its name or title, or a
        part of that. By default the first with numbers in it.
    names : list of str, optional
        A name for each column. They replace the header if the file has one.
    sep : str, optional
        The separator of a text file. ``" "`` means any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark. The other one may set off thousands.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1251"``.

    Returns
    -------
    pandas.DataFrame

    Raises
    ------
    InputError
        If the file is missing, empty, damaged, ragged, ambiguous or too large.

    Warns
    -----
    DataWarning
        If the file has several tables or no header, or a column of numbers holds stray text or
        a likely code such as -99.99.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import jaxhq as hq
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "growth.csv")
    ...     _ = path.write_text("Growth, %\\n\\niso;year;gdp\\nNA;2001;1,5\\nZA;2001;-99\\n")
    ...     hq.read(path, na_values=-99)
      iso  year  gdp
    0  NA  2001  1.5
    1  ZA  2001  NaN
    """
    options = ReadOptions(MissingCodes(na_values), check_names(names), sep, decimal, encoding)
    return read_with(path, options, table)


def read_with(path: object, options: ReadOptions, table: int | str | None) -> pd.DataFrame:
    """`read`, for options that are already checked."""
    file = _locate(path)
    try:
        require_memory(3 * file.stat().st_size, "Reading the file", SMALLER)
        frame = choose(find_tables(file.read_bytes(), options, table), table).load()
        return options.codes.apply(frame)
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from error.__cause__
    except MemoryError:
        raise InputError(f"{file.name} does not fit in the memory at hand. {SMALLER}") from None
    except OSError as error:
        raise InputError(
            f"{file} cannot be opened: {error.strerror}. Check its permissions, and close any "
            "program that has it open."
        ) from None


def _locate(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}.")
    if re.match(r"[a-zA-Z][a-zA-Z\d+]+://", str(path)):
        raise InputError(f"{path} is a URL, which is not fetched. Download the file first.")
    file = Path(os.path.expanduser(path))
    if os.path.isdir(file):
        raise InputError(f"{file} is a folder (a directory). Name a file in it.")
    if not os.path.exists(file):
        try:
            others = [name for name in os.listdir(file.parent) if not name.startswith(".")]
        except (OSError, ValueError):
            others = []
        hint = nearest(file.name, others) if others else "Check the folder's name."
        raise InputError(f"The file {file} does not exist. {hint}")
    return file
