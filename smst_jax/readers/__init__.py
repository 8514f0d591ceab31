"""Models from XPP, SBML and CellML files. Their text is parsed, and never run."""
