"""On the path of the processes that the tests start, which live for a second or two.

The collector's passes over numpy, scipy and numba, while they load and again at exit, take a fifth of that.
"""

import atexit
import gc

gc.set_threshold(20_000)
atexit.register(gc.freeze)
