"""Taking in data a batch at a time: the method `expanding`, and `update`."""
