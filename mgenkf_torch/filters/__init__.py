"""The assimilation cycles."""
