"""The command line of a convergence demo: its flags, progress, tables, figures and files.

demos/linear.py and demos/nonlinear.py show its use. Copy one to study another equation.
"""

from sewave._cli.demo import command_line

__all__ = ["command_line"]
