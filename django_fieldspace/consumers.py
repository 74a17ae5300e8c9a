"""The streams as Channels consumers, for a project that does its own routing."""

from django_fieldspace.live.transports.sse import EventStreamConsumer
from django_fieldspace.live.transports.websocket import WebSocketConsumer

__all__ = ["EventStreamConsumer", "WebSocketConsumer"]
