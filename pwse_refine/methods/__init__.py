"""One folder for each method. It holds the method's search, tuning values, stored results and prices."""

import pkgutil


def method_names() -> list[str]:
    """From the folders, so that `--help` and `status` load no solver."""
    return [module.name for module in pkgutil.iter_modules(__path__) if module.ispkg]
