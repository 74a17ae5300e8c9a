"""The record API: DRF viewsets over the feed, the query engine and the write path."""
