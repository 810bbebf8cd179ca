"""Which code is running. Imports nothing, so that any module may read it."""

import time

__version__ = "0.1.0"

IMPORTED_AT = time.time()
"""No other module of the package was read before this."""
