"""The progress bar: a widget in a notebook that has ipywidgets, and text anywhere else."""

import warnings

from tqdm import TqdmWarning

# Without ipywidgets tqdm warns on import, so that every notebook would begin with a warning.
with warnings.catch_warnings(action="ignore", category=TqdmWarning):
    from tqdm.auto import tqdm

__all__ = ["tqdm"]
