"""A result as one HTML page that needs no network and runs no script."""

from lipray.report.page import write_report

__all__ = ["write_report"]
