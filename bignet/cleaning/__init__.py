"""Deciding about blunders and variance components, over any fit."""
