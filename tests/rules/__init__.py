"""A sailing club, whose models have rules of each kind."""
