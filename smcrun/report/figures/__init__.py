"""One file for each family of figures. A plotter yields the figures that suit a run, or none."""
