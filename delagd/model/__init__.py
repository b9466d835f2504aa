"""The values that pass between stages. Nothing here does input or output."""
