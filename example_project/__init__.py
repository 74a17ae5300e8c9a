"""A small project that shows django-fieldspace at work. Run it with ``manage.py demo``."""
