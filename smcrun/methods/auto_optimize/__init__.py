"""`optimize` by `auto`: restarted searches, each polished, and a check of their agreement."""
