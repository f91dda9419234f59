"""Solvers, problems and trials side by side, and the paper's experiments."""

from esta_jax.studies.cell import Cell
from esta_jax.studies.paper.reproduction import Reproduction, reproduce
from esta_jax.studies.runner import compare
from esta_jax.studies.statistics import Friedman
from esta_jax.studies.study import Study, load
from esta_jax.studies.table import Table

__all__ = ["Cell", "Friedman", "Reproduction", "Study", "Table", "compare", "load", "reproduce"]
