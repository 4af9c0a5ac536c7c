"""The kinds of `Model` that users build from their own schemes and functions."""
