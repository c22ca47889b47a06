"""A result's words, plots and HTML page.

Nothing here knows a result's class. A result describes itself in the plain records of
`description`, and this package renders those.
"""

from .comparison import comparison_page
from .page import write
from .result import result_page

__all__ = ["comparison_page", "result_page", "write"]
