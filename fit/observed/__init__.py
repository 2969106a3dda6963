"""The reports that a fit is given: read, dated, pooled, and as they stood on some day."""
