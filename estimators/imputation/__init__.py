"""Multiple imputation: imputed data sets that are made here, or that come stacked in one file."""
