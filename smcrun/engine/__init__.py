"""The one loop, and the parts that methods are composed of."""
