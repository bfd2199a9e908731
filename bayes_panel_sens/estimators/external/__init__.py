"""Fits that other packages made. None of those packages is needed to import this one."""
