"""The observer stage, which joins observer, navigator and map; and the chain of all stages."""
