"""How a real scanner departs from its description: one effect in each file, and one fit."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
