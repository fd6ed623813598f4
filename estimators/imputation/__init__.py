"""Multiple imputation: completed tables that are made here, or that come stacked in one."""
