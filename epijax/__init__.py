"""epijax: what can happen in an epidemic model, across parameters and starts.

`__init__.pyi` lists the public names. Each is imported on first use, so that the command line starts at once.
"""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
