"""New rows given their subjects' histories, with fan charts and growth charts."""
