"""The methods whose particles are subsets of terms."""
