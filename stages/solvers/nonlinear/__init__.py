"""Least squares under nonlinear balances, built on the linear kernel."""
