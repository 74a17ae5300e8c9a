"""What holds a dataset's resources: the built-in store, or your own synced models."""

from django_fieldspace.contrib.icar.backings.model import ModelBacking
from django_fieldspace.contrib.icar.resources import Location

__all__ = ["Location", "ModelBacking"]
