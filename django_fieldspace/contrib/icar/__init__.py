"""ICAR generic data exchange: datasets that are pulled and pushed, as server and as client."""
