"""Distributions fitted to a cloud: one file for each way to fit."""
