"""Penalties that bias large entries less than ℓ1 does."""

from .base import FoldedConcave, Folds
from .l0 import L0
from .mcp import MCP
from .scad import SCAD

__all__ = ["L0", "MCP", "SCAD", "FoldedConcave", "Folds"]
