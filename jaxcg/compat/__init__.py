"""Drop-in replacements for, and adapters to, other libraries."""
