"""Scenes, baselines and experiments: how good and how fast the estimators are."""
