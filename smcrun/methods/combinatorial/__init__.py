"""What method `auto` does where the answer is a subset or an ordering, beside other parameters."""
