"""The methods of Liu, Roberts, Riihonen and Sheng (arXiv:2401.13914) and those that they compare with.

Each returns a verified `Design`, which may be over the limit: read its `safe`.
"""

from fdbf.baselines.classic import conjugate, digital, sequential
from fdbf.baselines.polygon import PaperDesign, paper

__all__ = ["PaperDesign", "conjugate", "digital", "paper", "sequential"]
