"""Inodes, which file each stands for, and how fresh its attributes are."""
