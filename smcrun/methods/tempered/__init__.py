"""Density-tempered SMC as Duan, Li and Xu (2022) published it: one file for each command."""
