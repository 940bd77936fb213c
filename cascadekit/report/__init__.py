"""A design as one self-contained HTML page."""

from cascadekit.report.page import write_report

__all__ = ["write_report"]
