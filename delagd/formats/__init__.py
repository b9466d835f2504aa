"""Turns what tracing back ends store and export into batches of spans, and reads and writes tables in CSV.

`streams` cuts files into pieces and knows nothing of spans; `decoders` give documents their meaning and know nothing
of files; `tables` holds both kinds of CSV. `reader` picks among them for a file, and `pages` for a cluster's answer.
"""

from delagd.formats.decoders.ids import normal_trace_id
from delagd.formats.decoders.tags import apm_fields
from delagd.formats.exports import Contents, Export, check_export, decode_exports
from delagd.formats.files import list_files, read_files
from delagd.formats.jaeger_api import decode_jaeger_answer
from delagd.formats.pages import Page, StoreFormat, decode_page, source_fields
from delagd.formats.reader import Reader, Remarks, warnings_of
from delagd.formats.streams import STDIN
from delagd.formats.streams.unpacking import zstd
from delagd.formats.tables.csv_tables import NAMELESS_ROOT, write_csv

__all__ = [
    "NAMELESS_ROOT",
    "STDIN",
    "Contents",
    "Export",
    "Page",
    "Reader",
    "Remarks",
    "StoreFormat",
    "apm_fields",
    "check_export",
    "decode_exports",
    "decode_jaeger_answer",
    "decode_page",
    "list_files",
    "normal_trace_id",
    "read_files",
    "source_fields",
    "warnings_of",
    "write_csv",
    "zstd",
]
