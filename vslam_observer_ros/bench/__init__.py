"""The benchmark suites, which measure the figures of docs/figures.md.

A suite is a function that takes a ``Setup`` and returns its tables as Markdown. Its docstring
goes onto the page: the first line is the section's title, and the rest tells a user what was
flown and what each column means. Other pages link to ``figures.md#NAME``, by the function's name.
A suite that cannot measure raises ``InputError``, which leaves its section as it was.
"""

from vslam_observer_ros.threads import start_with_one_blas_thread

start_with_one_blas_thread()
