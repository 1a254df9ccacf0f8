"""A local page for logs, finished or still running.

One process serves the page, the bench's state and Stop. A second, in ``reading/``, does all that takes time.
"""
