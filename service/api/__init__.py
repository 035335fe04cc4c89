"""Routers: parse, call, answer."""
