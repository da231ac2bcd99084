"""The posterior and the evidence: the methods of `sample`, and what they share."""
