"""What kind of file this is, told from its content and never from its name."""

import re
from pathlib import Path
from typing import Literal

from xtailcal._errors import InputError

Format = Literal["netcdf", "zarr", "grib", "parquet", "text"]
_HDF = b"\x89HDF\r\n\x1a\n"
# A bulletin's heading may come first. The eighth byte of a message is its edition.
_GRIB = re.compile(rb"GRIB.{3}[\x01\x02]", re.DOTALL)
_WIDE_TEXT = re.compile(rb"\xff\xfe|\xfe\xff|\0\0\xfe\xff|\0?(?:[\t-~]\0){8}")
GZIP = b"\x1f\x8b"


def format_of(path: Path) -> Format:
    if path.is_dir():
        return "zarr"
    try:
        with open(path, "rb") as file:
            head = file.read(4096)
    except OSError as error:
        raise InputError(f"Cannot read '{path}' ({error.strerror}): check the path.") from error
    if head.startswith(b"CDF") and head[3:4] in b"\1\2\5":
        return "netcdf"
    if any(head[offset:].startswith(_HDF) for offset in (0, 512, 1024, 2048)):
        return "netcdf"
    if _GRIB.search(head):
        return "grib"
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"'{path}' is a workbook or an archive: save it as CSV, or unpack it.")
    is_text = not re.search(rb"[\0-\x08\x0e-\x19]", head) or _WIDE_TEXT.match(head)
    has_lines = re.search(rb"[\r\n]", head) or len(head) == 4096
    if head.startswith(GZIP) or (is_text and has_lines):
        return "text"
    raise InputError(
        f"Cannot read '{path}' as netCDF, GRIB, Parquet or a table of text: "
        "check that it is whole and of one of those formats."
    )
