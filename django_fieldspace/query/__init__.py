"""From a query string to a typed query to a QuerySet. Nothing here sees a request."""
