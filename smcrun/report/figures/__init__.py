"""One file for each family of figures. A drawer yields the plates that suit a run, or none."""
