"""Days as NumPy counts them. It no longer adds a bare number to a date."""

import numpy as np

ONE_DAY = np.timedelta64(1, "D")
ONE_MONTH = np.timedelta64(1, "M")
