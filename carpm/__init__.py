"""Autoregressive models of areal data, for PyMC.

Names load from __init__.pyi when they are first used, so that importing carpm does not import PyMC.
"""

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
