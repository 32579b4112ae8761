"""What the fork server imports for its workers. Nothing else may import this."""

import gc
import importlib

gc.disable()
for _name in ("distributed", "corrpipe.engine.graph"):
    importlib.import_module(_name)
# Modules are never garbage, and a collection that visited them would copy their pages.
gc.freeze()
gc.enable()
