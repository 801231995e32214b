"""Finds servers and their addresses. Internal."""
