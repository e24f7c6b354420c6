"""Run by the tests' own process and, through PYTHONPATH, by every interpreter that they start.

torch and Lightning bring a million objects that live to the end. Searching them for garbage, during the imports
and again at exit, takes a third of a short process's time.
"""

import atexit
import gc

gc.set_threshold(20_000)
atexit.register(gc.freeze)
