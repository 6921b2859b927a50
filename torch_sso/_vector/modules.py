"""The modules of this process. An optimizer is not told of them, so it has to look."""

import gc

from torch import nn


def live_modules() -> list[nn.Module]:
    if was_frozen := gc.get_freeze_count():  # which hides objects from the search
        gc.unfreeze()
    # `isinstance` would run the code of proxies.
    found = [each for each in gc.get_objects() if issubclass(type(each), nn.Module)]
    if was_frozen:
        gc.freeze()
    return [module for module in found if "_modules" in vars(module)]
