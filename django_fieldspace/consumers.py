"""The streams as Channels consumers, for a project that does its own routing."""

from django_fieldspace.live.transports import EventStreamConsumer, WebSocketConsumer

__all__ = ["EventStreamConsumer", "WebSocketConsumer"]
