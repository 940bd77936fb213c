"""Identification of stages that are known only by their sensors: one difference equation for each sensor."""
