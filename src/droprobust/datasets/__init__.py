"""Example data that needs no download."""

from ._go_bp import go_bp
from ._pbmc68k import pbmc68k
from ._simulate import simulate

__all__ = ["go_bp", "pbmc68k", "simulate"]
