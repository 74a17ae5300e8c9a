"""The example, with the troubles that a client must outlast. A request's headers turn each on."""
