"""Proofs and confidence from data."""
