"""Immutable descriptions of a network, its loading conditions and its readings."""
