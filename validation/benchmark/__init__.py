"""Six models that are fitted here and by TMB, for agreement and for speed."""
