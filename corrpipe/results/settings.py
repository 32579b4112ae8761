"""A run's settings, as run.json and current.json give them."""

import math
from typing import Any

from corrpipe.catalog.catalog import Catalog
from corrpipe.fitting.result import FALSE_ALARM_RATE


def strict_json(value: Any) -> Any:
    """Plain values alone: strict JSON has no infinity."""
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return strict_json(vars(value)) if hasattr(value, "__dataclass_fields__") else value


def settings_of(catalog: Catalog) -> dict[str, Any]:
    """With every default filled in."""
    settings = vars(catalog.resampling) | {
        "transfer_function": vars(catalog.interpolation) | {"overrides": catalog.overrides},
        **catalog.systematics.settings(),
        "smearing": catalog.smearing,
        "error_models": catalog.error_models,
        "jackknives": catalog.jackknives,
        "shape_checks": catalog.shape_checks,
        "outputs": catalog.outputs,
        "bin_above_points": catalog.bin_above_points,
        "exclude": catalog.exclusions,
        "false_alarm_rate": FALSE_ALARM_RATE,
    }
    return strict_json(settings)
