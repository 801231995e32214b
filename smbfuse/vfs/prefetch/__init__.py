"""Fetches what a program is about to ask for."""
