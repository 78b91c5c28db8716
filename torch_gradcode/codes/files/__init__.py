"""Reading a user's design.

A file becomes rows (`arrays`, `literals`, or `printouts` and `text`), rows lose their headings and labels
(`margins`), and what is left is recognised (`detection`) and made a matrix (`tables`, `long_tables`,
`generators`). `loading` drives them.
"""

from .loading import FORMATS, LoadedDesign, load_code, load_design

__all__ = ["FORMATS", "LoadedDesign", "load_code", "load_design"]
