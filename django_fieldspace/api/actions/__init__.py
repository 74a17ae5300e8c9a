"""FieldSpace actions: the view that a project subclasses, its input, and its schemas."""
