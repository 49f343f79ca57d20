"""Self-contained pages that work offline: no script, no font and no link to anything else."""

from episim._report.reproduction import reproduction_page
from episim._report.run import run_page

__all__ = ["reproduction_page", "run_page"]
