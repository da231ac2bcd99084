"""Rating cutoffs: the problem, its panel of firms, and their migrations."""
