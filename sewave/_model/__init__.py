"""The problem: its material, terms and data, and the one `Equation` that they make."""

import sys

from sewave._noise import covariance, path

# Pickles from version 0.1.0 name these modules.
sys.modules.update({f"{__name__}.path": path, f"{__name__}.covariance": covariance})
