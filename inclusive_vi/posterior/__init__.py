"""The result of a fit: draws, summaries, the evidence, diagnostics, storage and the report."""
