"""The one reader for the tables that users hand in, and the one writer."""

from lipray.tables.reader import read_table
from lipray.tables.table import Row, Table
from lipray.tables.writer import format_table, write_table

__all__ = ["Row", "Table", "format_table", "read_table", "write_table"]
