"""Large control invariant sets, proved.

The public interface is the names in `__init__.pyi`, and those in `pwse_refine.paper`. They load on first use, which
keeps the command line quick. Every other module may change between releases.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("__version__")
