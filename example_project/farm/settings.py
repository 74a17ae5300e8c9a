"""The example's ``FIELDSPACE["ICAR"]``."""

import os
from typing import Any

ANIMALS = "example_project.farm.backings.Animals"
WEIGHINGS = "example_project.farm.backings.Weighings"

ICAR: dict[str, Any] = {
    "SOURCE": "com.example.farm",
    "DATASETS": {
        "animals": {"MODELS": [ANIMALS]},
        "everything": {"MODELS": [ANIMALS, WEIGHINGS], "STORES": ["inbox"]},
        "inbox": {"PUSH": True},
    },
    "SCHEMAS": os.environ.get("ICAR_SCHEMAS") or None,
}

if os.environ.get("ICAR_JWT_SECRET"):
    ICAR["JWT"] = {
        "SECRET": os.environ["ICAR_JWT_SECRET"],
        "ALGORITHMS": ["HS256"],
        "ISSUER": "example",
        "AUDIENCE": "icar",
    }
