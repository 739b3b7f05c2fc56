"""Tuning with tens of evaluations, beside Optuna's samplers."""
