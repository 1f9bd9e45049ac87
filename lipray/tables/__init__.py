"""The one reader for the tables that users hand in, and the one writer."""

from lipray.tables.layout import Layout
from lipray.tables.reader import read_program_tables, read_table, read_tables
from lipray.tables.table import Row, Table
from lipray.tables.writer import format_table, write_table

__all__ = ["Layout", "Row", "Table", "format_table", "read_program_tables", "read_table", "read_tables", "write_table"]
